"""Write a synthetic recording, its rates and its truth as a case folder."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dqpp.io.inputs import RATES, RECORDING, SAO2, TRUTH
from dqpp.recording import Floats, Recording
from dqpp.writers.results import BEATS, write_beats
from dqpp.writers.series import write_series
from synth import Case, EcgCase, LitCase

PPG, FETAL = "ppg.csv", "fetal.csv"
CASE_FILES = (RECORDING, RATES, TRUTH)
LIT_CASE_FILES = (RECORDING, RATES, SAO2)
BACKGROUND_CASE_FILES = (RECORDING, RATES, FETAL)
ECG_CASE_FILES = (RECORDING, PPG, BEATS, RATES, TRUTH)
_RATES_HZ = 10


def write_case(folder: Path, case: Case) -> None:
    time_s = np.arange(len(case.signal)) / case.fs
    write_series(folder / RECORDING, time_s, {"ppg": case.signal})
    write_series(folder / TRUTH, time_s, case.sources)
    _write_thinned(folder / RATES, case.fs, _RATES_HZ, {f"{name}_bpm": bpm for name, bpm in case.rates_bpm.items()})


def write_lit_case(folder: Path, case: Case, lit: LitCase, source: str) -> None:
    """Write `LIT_CASE_FILES` into an existing folder, with the saturation of ``source`` or its draws."""
    write_series(folder / RECORDING, np.arange(len(next(iter(lit.channels.values())))) / lit.fs, lit.channels)
    _write_thinned(folder / RATES, case.fs, _RATES_HZ, {f"{name}_bpm": bpm for name, bpm in case.rates_bpm.items()})
    if lit.draws is None:
        _write_thinned(folder / SAO2, case.fs, 1, {"sao2_pct": lit.saturation_pct[source]})
    else:
        write_series(folder / SAO2, lit.draws[0], {"sao2_pct": lit.draws[1]})


def write_background_case(folder: Path, case: Case, both: Recording, fetal: Floats) -> None:
    """Write `BACKGROUND_CASE_FILES` into an existing folder: a real recording with a fetus, and what that added."""
    for file, rows in {RECORDING: both.data, FETAL: fetal}.items():
        write_series(folder / file, both.time_s, dict(zip(both.channels, rows, strict=True)))
    _write_thinned(folder / RATES, case.fs, _RATES_HZ, {f"{name}_bpm": bpm for name, bpm in case.rates_bpm.items()})


def write_ecg_case(folder: Path, case: EcgCase) -> None:
    time_s = np.arange(case.leads.shape[1]) / case.fs
    names = [f"abdomen_{number}" for number in range(1, len(case.leads) + 1)]
    truth = {f"{name}.{source}": leads[row] for source, leads in case.sources.items() for row, name in enumerate(names)}
    write_series(folder / RECORDING, time_s, dict(zip(names, case.leads, strict=True)))
    write_series(folder / PPG, np.arange(len(case.ppg)) / case.ppg_fs, {"ppg": case.ppg})
    write_beats(folder / BEATS, case.beats_s)
    _write_thinned(folder / RATES, case.fs, 1, {f"{name}_bpm": bpm for name, bpm in case.rates_bpm.items()})
    write_series(folder / TRUTH, time_s, truth)


def _write_thinned(path: Path, fs: float, rate_hz: float, columns: Mapping[str, Floats]) -> None:
    rows = np.arange(0, len(next(iter(columns.values()))), max(1, round(fs / rate_hz)))
    write_series(path, rows / fs, {name: values[rows] for name, values in columns.items()})
