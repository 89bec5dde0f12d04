# A pregnant ewe.
names: [respiration, maternal, fetal]
bands_bpm: {respiration: [6, 60], maternal: [55, 150], fetal: [90, 260]}  # Where the trackers look.
normal_fetal_bpm: [140, 180]  # Shaded in pictures: about those of a lamb near term.
