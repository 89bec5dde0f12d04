# @package _global_
# For `dqpp benchmark`: DQPP with each part taken away.
methods:
  - dqpp
  - dqpp method.pretrained.beats=false
  - harmonic method.leftovers=false
  - dqpp method.inpainting=harmonic_mean
  - dqpp method.inpainting=interpolation
  - dqpp method.pretrained=null
  - dqpp method.aligner=false
  - dqpp method.refine_phase=false
  - dqpp_paper
  - dqpp_paper method.phase=interpolated
  - dqpp_paper method.aligner=false
  - dqpp_paper method.network.convolution=ordinary
  - dqpp_paper method.network.frequency_pooling=true
  - dqpp_paper method.inpainting=interpolation
