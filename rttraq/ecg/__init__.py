"""Fetal beats from abdominal ECG, as it arrives."""

from rttraq.ecg.lullaby import Beats, Lullaby

__all__ = ["Beats", "Lullaby"]
