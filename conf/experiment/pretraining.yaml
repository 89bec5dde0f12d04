# @package _global_
# For `dqpp train`: the deep prior's networks, as they are shipped.
model: prior
recordings: 5000
epochs: 12
learning_rate: 0.003
