# A pregnant woman.
names: [respiration, maternal, fetal]
