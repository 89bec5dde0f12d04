# Empirical mode decomposition, a baseline. Modes go to sources by the rates.
_target_: dqpp.baselines.emd.EmpiricalModes
siftings: 100  # For each mode.
window_s: 12  # Of the spectrogram in which a mode is compared with the sources' harmonics.
assign_s: 30  # A mode's source is chosen anew over stretches of this length.
chunk_s: 360  # Longer recordings go in overlapping chunks of at most this length.
