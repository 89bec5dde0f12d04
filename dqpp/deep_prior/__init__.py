"""Deep Quasi-Periodic Priors (Saffarpour et al.)."""
