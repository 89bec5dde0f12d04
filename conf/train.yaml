# Fit the joint tracker, the deep prior's networks or the emulator of tissue on simulation.
#
# usage: dqpp train [key=value...]
#
# Writes weights.npz, prior.npz or tissue.npz, and summary.json to <out>.
#
# examples:
#   dqpp train experiment=shipped
#   dqpp train keep=[breath,pulse]
#   dqpp train experiment=pretraining
#   dqpp train experiment=emulator
defaults:
  - _self_
  - presets

model: tracker  # tracker, prior for method=dqpp, or tissue for the saturation.
recordings: 4250  # How many the fetus is learnt from. The last 3,000 are kept, at 1.8 MB each.
epochs: 8  # How often each is learnt from, on average.
learning_rate: 0.005  # The highest that the optimisers take.
spectrum: stft  # What the tracker's features are read from: stft, rttraq or dpt.
keep: []  # Parts of the tracker that stay as shipped, of breath, pulse and faint.
start: null  # A weights.npz that the tracker's networks go on from. By default they start untrained.
seed: 0  # Seeds all that is random.
device: cpu  # Where to compute, such as cpu or cuda.
out: out/train  # Where the results go.
overwrite: false  # Replace earlier results.
