# @package _global_
# For `dqpp benchmark`: every tracker, and a fetus that is always taken to be at 140 bpm.
task: track
methods: [joint, joint causal=false, rttraq, rttraq_preprocessed, stft, stft_preprocessed, dpt, anc_fusion, constant]
mixtures:
  - pregnancy mixture.sources.fetal.level_db=-10
  - pregnancy mixture.sources.fetal.level_db=-20
seeds: [0, 1, 2]
