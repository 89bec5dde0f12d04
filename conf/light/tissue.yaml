# Five detectors on layered tissue, with a new anatomy for each seed.
_target_: synth.Probe
wavelengths_nm: [740, 850]
distances_cm: [1.5, 3, 4.5, 7, 10]
saturation_pct: {maternal: 98, fetal: [60, 60, 30, 30]}
deep_source: fetal
shallow_source: maternal
depth_mm: null
flat: true
noise: 0.001
snr_db: null
noise_growth_per_cm: 0.4
movement: null
contractions_every_s: null
draws_s: null
