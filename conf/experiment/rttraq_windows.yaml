# @package _global_
# For `dqpp track`: the RT-TRAQ paper's sweep of W at L = 1028.
defaults:
  - override /tracker: rttraq

tracker:
  spectrum:
    length: 1028
sweep:
  tracker.spectrum.windows: [5, 10, 20, 30, 50, 100, 200]
