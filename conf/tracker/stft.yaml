# The peak tracker of `rttraq`, which explains the keys, on a plain STFT of the same length, for comparison.
_target_: rttraq.peaks.PeakTracker
_partial_: true
spectrum: {_target_: rttraq.spectra.StftSpectrum, length: 1280}
start_bpm: null
search_bpm: 12
avoid_bpm: 6
harmonics: 3
direction_weight: 2
emphasis: false
freeze: false
interpolate: true
