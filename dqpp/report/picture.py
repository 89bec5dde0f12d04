"""``separation.png``: each source's spectrogram beside a few seconds of its waveform."""

from pathlib import Path

from dqpp.recording import Recording
from dqpp.report.paper import save_grid
from dqpp.report.results import clearest_channels, sources_chart, spectrograms_chart
from dqpp.separation import Separation


def save_separation(path: Path, recording: Recording, separation: Separation, title: str) -> None:
    """Draw the clearest channels, one below the other."""
    shown = clearest_channels(separation)[0]
    rows = [[chart(recording, separation, row) for chart in (spectrograms_chart, sources_chart)] for row in shown]
    save_grid(path, f"{title}, at {recording.fs:g} Hz", rows)
