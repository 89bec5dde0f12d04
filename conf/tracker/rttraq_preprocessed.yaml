# `rttraq` with the pre-processing of `dpt`: the spectrum is tilted up, and artefacts are left out of it.
defaults:
  - rttraq
  - _self_

emphasis: true
freeze: true
