# The sliding DPT with period tracking. Lengths are in samples at 80 Hz; `rttraq` explains the other keys.
_target_: rttraq.peaks.PeakTracker
_partial_: true
spectrum:
  _target_: rttraq.spectra.DptSpectrum
  length: 960  # N.
  shortest: 18  # The first period.
  longest: 800  # The last.
start_bpm: null
search_bpm: 12
avoid_bpm: 10
harmonics: 2
direction_weight: 1
emphasis: true
freeze: true
interpolate: true
