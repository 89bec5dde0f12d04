# The canceller and comb as published: nothing is forgotten, and the comb stands at the spectrum's peak.
defaults:
  - anc_comb
  - _self_

memory_s: null
rate: spectrum
teeth: 3
