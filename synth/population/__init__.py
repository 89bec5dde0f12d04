"""Random patients, sensors and devices, far more varied than any preset. The shipped weights are learnt from them."""
