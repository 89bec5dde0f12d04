# Variational mode decomposition, a baseline. Modes go to sources by the rates.
_target_: dqpp.baselines.vmd.VariationalModes
modes: 32  # How many.
width_hz: 0.8  # Where a mode's filter has fallen to a half. The usual alpha is (fs / width_hz) squared.
highest_hz: 6  # The modes start evenly spread below this.
window_s: 6  # Of the spectrogram in which a mode is compared with the sources' harmonics.
assign_s: 4  # A mode's source is chosen anew over stretches of this length.
chunk_s: 360  # Longer recordings go in overlapping chunks of at most this length.
