# Vold-Kalman filtering on the phases that the joint harmonic fit has locked to the recording.
defaults:
  - vold_kalman
  - harmonic@refiner
  - _self_
