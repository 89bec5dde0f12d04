# A matched filter over all leads, and a hidden Markov model of the beats.
_target_: dqpp.ecg.matched.MatchedDetector
band_bpm: [50, 270]  # The slowest and the fastest fetal rate. A rhythm outside gets a warning and no confidence.
chunk_s: 60  # Longer recordings go in chunks of at most this length, each with its own templates. A stream has none.
