# The defaults of everything that tracks rates.
defaults:
  - sources: pregnancy  # Whose rates are tracked, or looked for in a rates file without <source>_bpm columns.
  - tracker: joint  # How rates are tracked.
  - _self_

weights: null  # A weights.npz from `dqpp train` for tracker=joint. By default the shipped one.
distances_cm: null  # Of each detector from the light sources, as [1.5,3,4.5,7,10]. The fetus is then first looked for in the far ones, and its saturation allows for layered tissue. By default the probe's.
