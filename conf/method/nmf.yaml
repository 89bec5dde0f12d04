# Non-negative matrix factorisation, a baseline. Components go to sources by the rates.
_target_: dqpp.baselines.nmf.Factorisation
components: 16  # How many.
loss: kullback-leibler  # Or frobenius.
window_s: 16  # Of the spectrogram.
assign_s: 4  # A component's source is chosen anew over stretches of this length.
chunk_s: 360  # Longer recordings go in overlapping chunks of at most this length.
