# The defaults of `dqpp separate`, `dqpp demo` and `dqpp.separate()` alike.
defaults:
  - common
  - method: harmonic  # How to separate.
  - _self_

device: cpu  # Where to compute, such as cpu or cuda.
