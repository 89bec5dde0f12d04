# One person.
names: [respiration, pulse]
bands_bpm: {respiration: [6, 40], pulse: [35, 220]}  # Where the trackers look, from slow and strong to fast and faint.
