"""Hydra configuration, installed as ``dqpp.conf``."""
