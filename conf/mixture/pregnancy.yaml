# A transabdominal PPG: irregular breathing, the mother, and a fetus 15 dB below her.
_target_: synth.Mixture
duration_s: 240
fs: 80
lowpass_hz: null
noise_db: -21
mayer_db: -6
motion: {_target_: synth.Motion, per_min: 0, level_db: 10, duration_s: 4}
sources:
  respiration:
    _target_: synth.Source
    shape: {_target_: synth.breath_shape, inhale: 0.38, pause: 0.12}
    rate: {_target_: synth.Contour, mean_bpm: 16, swing_bpm: 2.5}
    level_db: 6
    amplitude_swing: 0.2
    amplitude_jitter: 0.15
    period_jitter: 0.1
    shape_jitter: 0.05
  maternal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.2, echo_delay: 0.33, echo_height: 0.3}
    rate: {_target_: synth.Contour, mean_bpm: 79, swing_bpm: 3, variability_bpm: 1}
    level_db: 0
    amplitude_swing: 0.15
    amplitude_jitter: 0.03
    period_jitter: 0.01
    shape_jitter: 0.04
    ectopic_share: 0
    phase_jumps_per_min: 0
    breathing: {_target_: synth.Breathing, source: respiration, arrhythmia_bpm: 3, amplitude_depth: 0.1}
  fetal:
    _target_: synth.Source
    shape: {_target_: synth.pulse_shape, rise: 0.27, echo_delay: 0.33, echo_height: 0.15}
    rate:
      _target_: synth.Contour
      mean_bpm: 144
      swing_bpm: 4
      variability_bpm: 4
      episodes:
        # High enough to cross the mother's second harmonic, near 158 bpm.
        acceleration: {_target_: synth.Episode, start_s: 25, duration_s: 45, change_bpm: 27, every_s: 155}
        deceleration: {_target_: synth.Episode, start_s: 105, duration_s: 50, change_bpm: -30, every_s: 270}
    level_db: -15
    amplitude_swing: 0.2
    amplitude_jitter: 0.04
    period_jitter: 0.008
    shape_jitter: 0.04
    ectopic_share: 0
    phase_jumps_per_min: 0
