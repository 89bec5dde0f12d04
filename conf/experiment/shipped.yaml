# @package _global_
# For `dqpp train`, from the repository's root: the recipe of the joint tracker's shipped weights.
start: tests/fixtures/release_b7cf391/weights.npz
keep: [pulse]
recordings: 5600
epochs: 7
learning_rate: 0.003
