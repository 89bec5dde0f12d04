"""``separation.png``: each source's spectrogram beside a few seconds of its waveform."""

from pathlib import Path

from dqpp.recording import Recording
from dqpp.report.paper import save_grid
from dqpp.report.waveforms import Sources
from dqpp.separation import Separation


def save_separation(path: Path, recording: Recording, separation: Separation, title: str) -> None:
    """Draw the clearest channels, one below the other."""
    sources = Sources(recording, separation)
    rows = [[sources.spectrograms(row), sources.waveforms(row)] for row in sources.shown]
    save_grid(path, f"{title}, at {recording.fs:g} Hz", rows)
