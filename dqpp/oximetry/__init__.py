"""Oxygen saturation from light at several wavelengths."""
