"""The joint tracker: a distribution over each source's rate, fed by small networks on spectra."""
