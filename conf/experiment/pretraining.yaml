# @package _global_
# For `dqpp train`: the deep prior's network, as it is shipped.
model: prior
recordings: 900
epochs: 10
learning_rate: 0.003
