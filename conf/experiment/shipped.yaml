# @package _global_
# For `dqpp train`, from the repository's root: the joint tracker's shipped weights.
start: tests/fixtures/release_b7cf391/weights.npz
recordings: 7200
epochs: 7
learning_rate: 0.003
