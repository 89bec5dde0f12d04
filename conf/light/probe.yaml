# Five detectors. The near ones hardly see the fetus, and the far one is noisy.
defaults:
  - single
  - _self_

distances_cm: [1.5, 3, 4.5, 7, 10]
