# Abdominal ECG with the mother's PPG, for dqpp fecg. Levels are in dB relative to her R wave.
_target_: synth.AbdominalEcg
duration_s: 60
fs: 250
leads: 4
fetal_db: -14
noise_db: -36
mains_hz: 50
