# In the DQPP paper's manner: the fetus, 8 dB down, crosses the mother's second harmonic.
_target_: synth.Mixture
variant: 1
duration_s: 300
fs: 100
lowpass_hz: 12
noise_db: -28
mayer_db: null
motion: {_target_: synth.Motion, per_min: 0, level_db: 10, duration_s: 4}
sources:
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.18, echo_delay: 0.32, echo_height: 0.35}
    rate: {_target_: synth.Contour, mean_bpm: 78, swing_bpm: 22}
    level_db: 0
    amplitude_swing: 0.3
    period_jitter: 0.01
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.2, echo_delay: 0.36, echo_height: 0.4}
    rate: {_target_: synth.Contour, mean_bpm: 142, swing_bpm: 32}
    level_db: -8
    amplitude_swing: 0.3
    period_jitter: 0.01
