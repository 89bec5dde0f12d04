# Deep Quasi-Periodic Priors, with pre-trained networks that correct the joint harmonic fit.
defaults:
  - harmonic@start
  - _self_

_target_: dqpp.deep_prior.rounds.DeepPrior
chunk_s: 300  # Longer recordings go in overlapping chunks of at most this length.
aligner: true  # False leaves the spectrogram on the recording's clock.
refine_phase: true  # Align on phases that are locked to the recording.
inpainting: network  # network, interpolation, or for complex cells harmonic_mean.
start:  # The first estimate, with the keys of method=harmonic. null for none.
  leftovers: false  # The network shares them out.
pretrained:  # null fits an untrained network instead. The keys below it apply only then, or to the other inpaintings.
  _target_: dqpp.deep_prior.pretrained.Pretrained
  weights: null  # A prior.npz from dqpp train model=prior, in place of the shipped one.
  beats: true  # Follow a faint pulse from beat to beat, after the SpAc LU-Net.
window_cycles: 32  # The spectrogram's window, in cycles of the target. A multiple of 4.
harmonics: 10  # The most harmonics that a source has.
passes: 2  # How often each source gets a round.
cells: complex  # What is in-painted: complex, or magnitude.
phase: mixture  # Of a painted magnitude: mixture or interpolated.
comb: false  # Let the network of magnitudes see the comb of harmonics.
network:
  _target_: dqpp.deep_prior.inpainting.Prior
  width: 8  # Channels.
  depth: 2  # How often time is halved.
  reach: 3  # Multiples of each bin that a convolution sees.
  dilation: 1  # Frames between a convolution's taps.
  convolution: harmonic  # harmonic or ordinary.
  frequency_pooling: false  # Halve frequency with time.
  subharmonics: false  # Add taps at f/2, f/3 and so on.
  normalisation: false  # Standardise each channel after every convolution.
  withheld: 0.0  # The share of the visible cells that chooses the best step and is not fitted.
  steps: 100  # Steps of Adam.
  learning_rate: 0.02  # Adam's.
