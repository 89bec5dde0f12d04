"""Causal, batched, differentiable modules that work sample by sample."""
