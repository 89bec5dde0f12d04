# Offline, the plain RMS of the separated pulse over half the window, with all that the separator left in it.
defaults:
  - fitted
  - _self_

amplitude: rms
