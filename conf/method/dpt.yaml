# The ensemble average of each source's beats, triggered by the period at the peak of a sliding DPT.
_target_: dqpp.baselines.dpt.PeriodAverage
buffer_cycles: 6  # The transform's buffer, in periods of the source.
search: 0.1  # How far from the given rate its peak is looked for, as a share of that rate.
beats: 8  # A beat's weight in the mean falls by e over this many beats.
freeze: true  # The buffer and the mean stand still in artefacts.
chunk_s: 360  # Longer recordings go in overlapping chunks of at most this length.
