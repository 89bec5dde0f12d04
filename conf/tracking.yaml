# The defaults of everything that tracks rates.
defaults:
  - sources: pregnancy  # Whose rates are looked for, and in which bands.
  - tracker: joint  # How rates are tracked.
  - _self_

weights: null  # A weights.npz from `dqpp train` for tracker=joint. By default the shipped one.
