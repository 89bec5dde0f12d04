# Five detectors on an abdomen in three dimensions, with a new head or trunk, fluid and placenta for each seed.
defaults:
  - tissue
  - _self_

flat: false
