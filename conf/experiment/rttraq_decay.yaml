# @package _global_
# For `dqpp track`: the RT-TRAQ paper's sweep of alpha at L = 1080.
defaults:
  - override /tracker: rttraq

tracker:
  spectrum:
    length: 1080
    style: decaying
sweep:
  tracker.spectrum.decay: [0.1, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99]
