# REPET, a baseline, with each source's mean period.
_target_: dqpp.baselines.repet.Repet
window_cycles: 4  # The spectrogram's window, in periods of the source.
adaptive: false  # True follows the rate, and takes the median over nearby periods only.
periods: 4  # If adaptive, how many to each side.
chunk_s: 12  # Longer recordings go in overlapping chunks of at most this length, each with its own period.
