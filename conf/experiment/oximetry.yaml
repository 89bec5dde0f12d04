# @package _global_
# For `dqpp benchmark`: fetal saturation after each separator, and live.
task: spo2
methods:
  - masking pooling=rms
  - dqpp pooling=rms
  - harmonic pooling=rms
  - masking
  - dqpp
  - harmonic
  - harmonic causal=true
mixtures:
  - pregnancy light=single
  - pregnancy light=single light.saturation_pct.maternal=85
  - pregnancy light=probe
