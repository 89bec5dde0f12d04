# RT-TRAQ and its peak tracker, with the paper's parameters. Lengths are in samples at 80 Hz.
_target_: rttraq.peaks.PeakTracker
_partial_: true
spectrum:
  _target_: rttraq.spectra.RtTraqSpectrum
  length: 1280  # L.
  style: window_count  # window_count, sample_count or decaying.
  windows: 30  # W, for window_count.
  samples: 60  # n, for sample_count.
  decay: 0.4  # Alpha, for decaying.
  active: false  # Keep a running sum.
  anchor_span: 1  # M.
  falling: false  # Anchor on falls.
start_bpm: null  # Rates to start from, as {source:BPM}. By default the highest peak near the middle of each band.
search_bpm: 12  # How far from the last rate the search reaches.
avoid_bpm: 6  # How far around the harmonics of slower sources it does not look.
harmonics: 3  # How many of those are avoided.
direction_weight: 2  # The weight of going on as before, against turning back.
emphasis: false  # Tilt the spectrum up.
freeze: false  # Leave artefacts out of the spectrum, and hold the rates while they last.
interpolate: true  # Read a peak between the bins, which gives the rate a gradient. The paper takes the bin.
