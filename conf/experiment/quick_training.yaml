# @package _global_
# For `dqpp train`: a small run, enough to compare spectra.
recordings: 400
epochs: 6
