# In the DQPP paper's manner: fast breathing 20 dB above two pulses of like strength.
_target_: synth.Mixture
variant: 4
duration_s: 300
fs: 100
lowpass_hz: 12
noise_db: -19
mayer_db: null
motion: {_target_: synth.Motion, per_min: 0, level_db: 10, duration_s: 4}
sources:
  respiration:
    _target_: synth.Source
    shape: {_target_: synth.breath_shape, inhale: 0.35, pause: 0.15}
    rate: {_target_: synth.Contour, mean_bpm: 42, swing_bpm: 12}
    level_db: 20
    amplitude_swing: 0.3
    period_jitter: 0.01
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.21, echo_delay: 0.32, echo_height: 0.3}
    rate: {_target_: synth.Contour, mean_bpm: 87, swing_bpm: 20}
    level_db: 0
    amplitude_swing: 0.3
    period_jitter: 0.01
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.23, echo_delay: 0.35, echo_height: 0.35}
    rate: {_target_: synth.Contour, mean_bpm: 143, swing_bpm: 33}
    level_db: -3
    amplitude_swing: 0.3
    period_jitter: 0.01
