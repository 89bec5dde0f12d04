# @package _global_
# For `dqpp benchmark`: five detectors on tissue, at rest, in motion and in labour, with the fetus 0 to 12 dB under the noise.
task: track
methods: [joint, joint causal=false, anc_fusion, constant]
channels: [d1_740, d1_850, d2_740, d2_850, d3_740, d3_850, d4_740, d4_850, d5_740, d5_850]
mixtures:
  - pregnancy light=tissue light.snr_db=0
  - pregnancy light=tissue light.snr_db=-6
  - pregnancy light=tissue light.snr_db=-12
  - pregnancy light=tissue_motion light.snr_db=0
  - pregnancy light=tissue_motion light.snr_db=-6
  - pregnancy light=tissue_motion light.snr_db=-12
  - labour light=tissue_labour light.snr_db=0
  - labour light=tissue_labour light.snr_db=-6
  - labour light=tissue_labour light.snr_db=-12
seeds: [0, 1]
