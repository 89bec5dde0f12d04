# Fit the joint tracker on synthetic recordings.
#
# usage: dqpp train [key=value...]
#
# Writes weights.npz and summary.json to <out>.
defaults:
  - _self_
  - presets

recordings: 4250  # How many recordings of 80 s the fetus is learnt from. Each takes 1 MB of memory.
epochs: 8  # Passes over them.
learning_rate: 0.005  # The highest that AdamW takes.
spectrum: stft  # What the features are read from: stft, rttraq or dpt.
seed: 0  # Seeds all that is random.
device: cpu  # Where to compute, such as cpu or cuda.
out: out/train  # Where the results go.
overwrite: false  # Replace earlier results.
