# In the DQPP paper's manner: a fetus 21 dB down, as weak as the noise, in the mother's range of rates.
_target_: synth.Mixture
variant: 3
duration_s: 300
fs: 100
lowpass_hz: 12
noise_db: -21
mayer_db: null
motion: {_target_: synth.Motion, per_min: 0, level_db: 10, duration_s: 4}
sources:
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.2, echo_delay: 0.28, echo_height: 0.2}
    rate: {_target_: synth.Contour, mean_bpm: 112, swing_bpm: 27}
    level_db: 0
    amplitude_swing: 0.3
    period_jitter: 0.01
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.25, echo_delay: 0.33, echo_height: 0.25}
    rate: {_target_: synth.Contour, mean_bpm: 138, swing_bpm: 38}
    level_db: -21
    amplitude_swing: 0.3
    period_jitter: 0.01
