# One detector, sampled at 8 kHz in stray light, with each wavelength on a carrier.
defaults:
  - single
  - _self_

ambient: 0.3
carriers_hz: [690, 940]
