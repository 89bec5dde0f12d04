# In the DQPP paper's manner: fast breathing 21 dB above the mother, a fast fetus and little noise.
_target_: synth.Mixture
variant: 5
duration_s: 300
fs: 100
lowpass_hz: 12
noise_db: -36
mayer_db: null
motion: {_target_: synth.Motion, per_min: 0, level_db: 10, duration_s: 4}
sources:
  respiration:
    _target_: synth.Source
    shape: {_target_: synth.breath_shape, inhale: 0.42, pause: 0.2}
    rate: {_target_: synth.Contour, mean_bpm: 43, swing_bpm: 11}
    level_db: 21
    amplitude_swing: 0.3
    period_jitter: 0.01
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.19, echo_delay: 0.3, echo_height: 0.25}
    rate: {_target_: synth.Contour, mean_bpm: 90, swing_bpm: 27}
    level_db: 0
    amplitude_swing: 0.3
    period_jitter: 0.01
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.26, echo_delay: 0.34, echo_height: 0.2}
    rate: {_target_: synth.Contour, mean_bpm: 172, swing_bpm: 42}
    level_db: -5
    amplitude_swing: 0.3
    period_jitter: 0.01
