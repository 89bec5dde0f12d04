# Spectral masking, a baseline.
_target_: dqpp.baselines.masking.SpectralMasking
window_s: 8.0
harmonics: 6
half_width_hz: 0.25
