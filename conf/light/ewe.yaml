# For mixture=ewe: a lamb that is made hypoxic in steps and recovers, with blood draws 2.5, 5 and 10 minutes apart.
defaults:
  - womb
  - _self_

depth_mm: 16
snr_db: -3
saturation_pct:
  maternal: 98
  fetal: [58, 58, 58, 46, 46, 46, 34, 34, 34, 24, 24, 24, 14, 14, 40, 52, 52]  # One for each 2.5 minutes.
draws_s: [150, 450, 600, 1200, 1500, 1650, 1950, 2100, 2250]
