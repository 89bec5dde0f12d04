# The defaults of everything that gives a saturation.
defaults:
  - pooling: fitted  # How the size of the pulse is taken.
  - _self_

wavelengths: null  # In nm, for one detector's channels in order, as [740,850]. By default what the file or the channels' names state.
depth_mm: null  # From the skin to the fetus, if ultrasound gave it. From 5 to 60, and taken to be good to 12 %.
source: null  # The pulse to measure. By default fetal, or pulse, or else the last source.
calibration: null  # A calibration.json from an earlier run. Without one or sao2= the saturation is uncalibrated.
extinction: null  # [[HbO2,Hb],...] for each wavelength from short to long, in place of the usual coefficients.
dark: null  # The columns that were read with the light off, as [A,B]: one for all, or one for each detector.
carriers_hz: null  # If each column is a detector with modulated light, the frequency of each wavelength, as [690,940]. A lock-in brings them to 80 Hz.
