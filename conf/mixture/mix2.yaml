# In the DQPP paper's manner: two pulses of like strength and rate, in noise.
_target_: synth.Mixture
variant: 2
duration_s: 300
fs: 100
lowpass_hz: 12
noise_db: -17
mayer_db: null
motion: {_target_: synth.Motion, per_min: 0, level_db: 10, duration_s: 4}
sources:
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.17, echo_delay: 0.36, echo_height: 0.4}
    rate: {_target_: synth.Contour, mean_bpm: 64, swing_bpm: 14}
    level_db: 0
    amplitude_swing: 0.3
    period_jitter: 0.01
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.22, echo_delay: 0.3, echo_height: 0.2}
    rate: {_target_: synth.Contour, mean_bpm: 90, swing_bpm: 32}
    level_db: -2
    amplitude_swing: 0.3
    period_jitter: 0.01
