# After the simulated signal of Böttrich et al., 15 dB above white noise. The paper does not state the fetal level.
_target_: synth.Mixture
duration_s: 120
fs: 100
lowpass_hz: null
noise_db: -15
mayer_db: null
sources:
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.2, echo_delay: 0.33, echo_height: 0.3}
    rate: {_target_: synth.Contour, mean_bpm: 80, swing_bpm: 15}
    level_db: 0
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.25, echo_delay: 0.33, echo_height: 0.2}
    rate: {_target_: synth.Contour, mean_bpm: 137.5, swing_bpm: 22.5}
    level_db: -14
