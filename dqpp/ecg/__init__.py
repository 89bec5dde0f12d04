"""Fetal heartbeats from a whole abdominal ECG."""
