# For in-painting: the fetus stays near the mother's second harmonic, which hides it for long stretches.
_target_: synth.Mixture
variant: 17
duration_s: 300
fs: 100
lowpass_hz: 12
noise_db: -30
mayer_db: null
motion: {_target_: synth.Motion, per_min: 0, level_db: 10, duration_s: 4}
sources:
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.21, echo_delay: 0.32, echo_height: 0.3}
    rate: {_target_: synth.Contour, mean_bpm: 72, swing_bpm: 6, swing_s: 45}
    level_db: 0
    amplitude_swing: 0.3
    period_jitter: 0.01
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.23, echo_delay: 0.35, echo_height: 0.35}
    rate: {_target_: synth.Contour, mean_bpm: 144, swing_bpm: 16, swing_s: 45}
    level_db: -10
    amplitude_swing: 0.3
    period_jitter: 0.01
