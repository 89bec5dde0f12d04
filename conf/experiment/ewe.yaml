# @package _global_
# For `dqpp benchmark`: the DQPP paper's experiment on simulated ewes. One detector, and each separator's correlation with the draws.
task: spo2
by_correlation: true
methods: [masking pooling=rms, dqpp_paper pooling=rms, dqpp pooling=rms, harmonic pooling=rms, harmonic]
mixtures: ['ewe light=ewe light.distances_cm=[7]']
seeds: [0, 1, 2]
