# @package _global_
# For `dqpp benchmark`: the DQPP paper's table I, with our methods beside it and the spread over seeds.
methods: [emd, vmd, nmf, repet, repet_extended, masking, anc_comb, vold_kalman, vold_kalman_refined, dpt, dqpp_paper, dqpp, harmonic]
seeds: [0, 1, 2]
