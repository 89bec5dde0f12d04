# Deep Quasi-Periodic Priors as published: given rates, one pass, magnitudes under the mixture's phase.
defaults:
  - dqpp
  - _self_

start: null
pretrained: null
window_cycles: 64
harmonics: 4
passes: 1
refine_phase: false
cells: magnitude
