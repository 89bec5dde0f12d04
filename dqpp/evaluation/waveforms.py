"""A few cycles of each source as a method gave them, kept with its run and drawn beside the other methods'."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import welch

from dqpp.recording import Floats
from dqpp.report.charts import INK, Chart, Line, Panel, colours, padded
from dqpp.writers.series import write_rows

WAVEFORMS = "waveforms.csv"
_COLUMNS = ("time_s", "truth", "estimate")
_CYCLES, _POINTS, _SEGMENTS = 12, 600, 8


def excerpt(truth: Floats, estimate: Floats, fs: float) -> Floats:
    """The time, the truth and the estimate, shape ``(3, points)``, in the recording's middle for every method alike."""
    hz, power = welch(np.nan_to_num(truth), fs, nperseg=max(2, len(truth) // _SEGMENTS))
    time_s = np.arange(len(truth)) / fs
    reach_s = min(time_s[-1], _CYCLES / hz[1 + power[1:].argmax()]) / 2
    at_s = time_s[-1] / 2 + np.linspace(-reach_s, reach_s, _POINTS)
    return np.stack([at_s, np.interp(at_s, time_s, truth), np.interp(at_s, time_s, estimate)])


def write_excerpts(folder: Path, excerpts: Mapping[str, Floats]) -> None:
    """Three columns for each source."""
    columns = [f"{source}.{column}" for source in excerpts for column in _COLUMNS]
    rows = np.concatenate(list(excerpts.values())).T.tolist()
    write_rows(folder / WAVEFORMS, columns, (dict(zip(columns, row, strict=True)) for row in rows))


def read_excerpt(folder: Path, number: int) -> Floats:
    """That of the source with this number."""
    table = pd.read_csv(folder / WAVEFORMS).to_numpy(dtype=float)
    return np.asarray(table.T.reshape(-1, len(_COLUMNS), len(table))[number])


def waveforms_chart(name: str, title: str, source: str, excerpts: Mapping[str, Floats]) -> Chart:
    """A panel for each of the ``excerpts``, under its key as the title, and all on the truth's scale."""
    panels: list[Panel] = []
    colour = colours([source])[source]
    for method, (time_s, truth, estimate) in excerpts.items():
        found, true = ("", "") if panels else ("estimate", "truth")
        lines = [Line(found, time_s, estimate, colour), Line(true, time_s, truth, INK, "dashed")]
        panels.append(Panel("", lines, title=method, y_range=padded(np.nan_to_num(truth), 0.25), height=0.5))
    caption = "The middle of the case whose mean score is the median. Each score is that of the whole case."
    return Chart(name, title, caption, "time from the start (s)", panels)
