# Fit the joint tracker, or the deep prior's networks, on synthetic recordings.
#
# usage: dqpp train [key=value...]
#
# Writes weights.npz, or prior.npz, and summary.json to <out>.
#
# examples:
#   dqpp train experiment=shipped
#   dqpp train keep=[breath,pulse]
#   dqpp train experiment=pretraining
defaults:
  - _self_
  - presets

model: tracker  # tracker, or prior for method=dqpp.
recordings: 4250  # How many the fetus is learnt from. The last 2,000 are kept, at 2.4 MB each.
epochs: 8  # How often each is learnt from, on average.
learning_rate: 0.005  # The highest that the optimisers take.
spectrum: stft  # What the tracker's features are read from: stft, rttraq or dpt.
keep: []  # Parts of the tracker that stay as shipped, of breath, pulse and faint.
start: null  # A weights.npz that the tracker's networks go on from. By default they start untrained.
seed: 0  # Seeds all that is random.
device: cpu  # Where to compute, such as cpu or cuda.
out: out/train  # Where the results go.
overwrite: false  # Replace earlier results.
