# Multi-order Vold-Kalman filtering, a baseline.
_target_: dqpp.baselines.vold_kalman.VoldKalman
harmonics: 8  # Orders for each source.
poles: 2  # Which difference of an envelope is kept small: 1 or 2.
bandwidth: 0.03  # Of a pulse's fundamental at -3 dB, as a share of its rate.
breath_bandwidth: 0.3  # The same for breathing.
widening: -0.5  # Order k is k to this power times as wide.
chunk_s: 150  # Longer recordings go in overlapping chunks of at most this length.
