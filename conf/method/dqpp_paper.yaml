# Deep Quasi-Periodic Priors as published: given rates, one pass, magnitudes under the mixture's phase.
defaults:
  - dqpp
  - _self_

passes: 1
refine_phase: false
cells: magnitude
