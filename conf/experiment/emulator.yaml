# @package _global_
# For `dqpp train`: the shipped emulator of light in tissue.
model: tissue
recordings: 8000
epochs: 40
learning_rate: 0.004
