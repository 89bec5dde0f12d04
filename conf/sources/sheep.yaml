# A pregnant ewe.
names: [respiration, maternal, fetal]
bands_bpm: {respiration: [6, 60], maternal: [55, 150], fetal: [90, 260]}  # Where the trackers look.
