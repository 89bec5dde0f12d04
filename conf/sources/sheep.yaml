# A pregnant ewe.
names: [respiration, maternal, fetal]
