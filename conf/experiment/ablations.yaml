# @package _global_
# For `dqpp benchmark`: DQPP with each part taken away.
methods:
  - dqpp
  - dqpp method.aligner=false
  - dqpp method.network.convolution=ordinary
  - dqpp method.network.frequency_pooling=true
  - dqpp method.inpainting=interpolation
  - dqpp method.inpainting=harmonic_mean
  - dqpp method.refine_phase=false
  - dqpp method.passes=1
  - dqpp_paper
  - dqpp_paper method.aligner=false
  - dqpp_paper method.network.convolution=ordinary
  - dqpp_paper method.network.frequency_pooling=true
  - dqpp_paper method.inpainting=interpolation
