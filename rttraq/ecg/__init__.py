"""Fetal beats from abdominal ECG, as it arrives."""

from rttraq.ecg.lullaby import Lullaby
from rttraq.ecg.matched import Matched
from rttraq.ecg.windowed import Beats

__all__ = ["Beats", "Lullaby", "Matched"]
