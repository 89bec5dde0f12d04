# Spectral masking, a baseline.
_target_: dqpp.baselines.masking.SpectralMasking
window_s: 12.0  # The spectrogram's window.
harmonics: 6  # How many harmonics a source claims.
half_width_hz: 0.15  # How far from a harmonic its claim reaches.
