# @package _global_
# For `dqpp benchmark`: one pregnancy, with the fetus ever further below the mother.
methods: [masking, anc_comb, vold_kalman, dqpp, harmonic]
mixtures:
  - pregnancy mixture.sources.fetal.level_db=-10
  - pregnancy mixture.sources.fetal.level_db=-15
  - pregnancy mixture.sources.fetal.level_db=-20
  - pregnancy mixture.sources.fetal.level_db=-25
  - pregnancy mixture.sources.fetal.level_db=-30
