# @package _global_
# For `dqpp track`: the RT-TRAQ paper's sweep of L at W = 30.
defaults:
  - override /tracker: rttraq

sweep:
  tracker.spectrum.length: [320, 640, 960, 1280, 1600, 2560]
