# The defaults of everything that tracks rates.
defaults:
  - sources: pregnancy  # Whose rates are tracked, or looked for in a rates file without <source>_bpm columns.
  - tracker: joint  # How rates are tracked.
  - _self_

bands: null  # In place of sources=, the lowest and highest rate of any sources at any time scale, as '{shaft_hz:[20,40]}' or in bpm '{heart:[400,800]}'.
roles: null  # What a source is, as '{chest:breathing,heart:pulse,baby:faint}'. By default that follows from its name, or else from its rate.
weights: null  # A weights.npz from `dqpp train` for tracker=joint. By default the shipped one.
distances_cm: null  # Of each detector from the light sources, as [1.5,3,4.5,7,10]. The fetus is then first looked for in the far ones, and its saturation allows for layered tissue. By default the probe's.
