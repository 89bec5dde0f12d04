# An RLS canceller for the mother, then a comb filter that follows the fetal rate.
_target_: dqpp.baselines.anc_comb.AncComb
reference: null  # The channel that holds the mother alone. By default one is made from her rate.
order: 50  # The canceller's taps.
memory_s: 160  # A sample's weight in the canceller falls by e in this time. null never forgets.
covariance: 1.0e-5  # The first estimate of the reference's variance.
rate: given  # What the comb follows: given, or spectrum for the one rate at the peak after cancelling.
teeth: 100  # Beats that the comb reaches to each side, the present one included.
