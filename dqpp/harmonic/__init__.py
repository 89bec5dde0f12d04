"""The joint harmonic fit: all sources at once, with their phases refined from the recording."""
