# One calm minute of pregnancy, with a stronger fetus and less noise, so that it separates clearly.
defaults:
  - pregnancy
  - _self_

duration_s: 60
noise_db: -32
mayer_db: null
sources:
  respiration:
    # The mother's rate falls between the fourth and fifth harmonics of this one.
    rate: {mean_bpm: 17.6, swing_bpm: 0.7}
    amplitude_jitter: 0.03
    period_jitter: 0.03
    shape_jitter: 0.01
  maternal:
    amplitude_jitter: 0.01
    shape_jitter: 0.01
    breathing: {arrhythmia_bpm: 2, amplitude_depth: 0.03}
  fetal:
    rate:
      mean_bpm: 132
      variability_bpm: 2
      episodes:
        acceleration: {start_s: 18, duration_s: 26, change_bpm: 42}
    level_db: -10
    amplitude_jitter: 0.01
    shape_jitter: 0.01
