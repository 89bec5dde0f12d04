"""Heartbeats from a live abdominal ECG."""
