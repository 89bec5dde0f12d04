# One detector at two wavelengths, over a fetus whose saturation falls.
_target_: synth.Light
wavelengths_nm: [740, 850]
distances_cm: [7]
saturation_pct: {maternal: 98, fetal: [60, 60, 30, 30]}
deep_source: fetal
absorbance: 0.003
noise_db: -24
ambient: 0
carriers_hz: null
carrier_fs: 8000
