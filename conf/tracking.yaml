# The defaults of everything that tracks rates.
defaults:
  - sources: pregnancy  # Whose rates are tracked, or looked for in a rates file without <source>_bpm columns.
  - tracker: joint  # How rates are tracked.
  - _self_

weights: null  # A weights.npz from `dqpp train` for tracker=joint. By default the shipped one.
