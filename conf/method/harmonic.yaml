# The joint harmonic fit: all sources at once, with their phases refined from the recording.
_target_: dqpp.harmonic.method.HarmonicFit
harmonics: 10  # The most harmonics that a pulse has.
shape_s: 15  # Seconds between the knots of a beat's shape.
sweeps: 4  # Rounds of improvement after the last source has joined.
chunk_s: 360  # Longer recordings go in overlapping chunks of at most this length.
leftovers: true  # Give breathing and the strongest pulse what stands above the noise but fits no harmonic.
