"""Separate and track quasi-periodic signals."""
