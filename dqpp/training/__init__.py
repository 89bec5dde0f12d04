"""Fitting the joint tracker to synthetic recordings."""
