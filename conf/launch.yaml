# What Hydra's launchers are given: the number of a sweep's point. They make no folders or logs of their own.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

point: 0
hydra:
  output_subdir: null
  job: {name: dqpp, chdir: false}
  sweep: {dir: ., subdir: .}
