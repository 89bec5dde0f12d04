# Deep Quasi-Periodic Priors, with complex in-painting, refined phases and a second pass.
_target_: dqpp.deep_prior.rounds.DeepPrior
window_cycles: 32  # The spectrogram's window, in cycles of the target. A multiple of 4.
harmonics: 10  # The most harmonics that a source has.
chunk_s: 300  # Longer recordings go in overlapping chunks of at most this length.
passes: 2  # How often each source gets a round.
aligner: true  # False leaves the spectrogram on the recording's clock.
refine_phase: true  # Lock each source's phase to the recording before aligning.
cells: complex  # What is in-painted: complex, or magnitude.
inpainting: network  # network, interpolation, or for complex cells harmonic_mean (the network's input).
network:
  _target_: dqpp.deep_prior.inpainting.Prior
  width: 8  # Channels.
  depth: 2  # How often time is halved.
  reach: 3  # Multiples of each bin that a convolution sees.
  dilation: 1  # Frames between a convolution's taps.
  convolution: harmonic  # harmonic or ordinary.
  frequency_pooling: false  # Halve frequency with time.
  steps: 100  # Steps of Adam.
  learning_rate: 0.02  # Adam's.
