# REPET with a period that varies in time, a baseline.
defaults:
  - repet
  - _self_

window_cycles: 16
adaptive: true
periods: 4
chunk_s: 360
