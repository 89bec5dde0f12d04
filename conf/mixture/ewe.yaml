# 40 minutes of a ewe under a ventilator. Her lamb's heart slows at the depth of the hypoxia of light=ewe.
defaults:
  - pregnancy
  - _self_

duration_s: 2400
sources:
  respiration:
    rate: {mean_bpm: 14, swing_bpm: 0}
    amplitude_swing: 0.02
    amplitude_jitter: 0.01
    period_jitter: 0.002
    shape_jitter: 0.005
  maternal:
    rate: {mean_bpm: 96, swing_bpm: 6, variability_bpm: 0.5}
    breathing: {arrhythmia_bpm: 1, amplitude_depth: 0.15}
  fetal:
    rate:
      mean_bpm: 162
      swing_bpm: 8
      episodes:
        acceleration: {start_s: 200, duration_s: 60, change_bpm: 20, every_s: 700}
        deceleration: {start_s: 1700, duration_s: 400, change_bpm: -40, every_s: 2400}
