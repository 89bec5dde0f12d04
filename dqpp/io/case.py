"""Write a synthetic recording, its rates and its truth as a case folder."""

from pathlib import Path

import numpy as np

from dqpp.io.inputs import RATES, RECORDING, TRUTH
from dqpp.io.series import write_series
from synth import Case

CASE_FILES = (RECORDING, RATES, TRUTH)
_RATES_HZ = 10


def write_case(folder: Path, case: Case) -> None:
    """Write `CASE_FILES` into an existing folder."""
    time_s = np.arange(len(case.signal)) / case.fs
    rows = slice(None, None, max(1, round(case.fs / _RATES_HZ)))
    write_series(folder / RECORDING, time_s, {"ppg": case.signal})
    write_series(folder / RATES, time_s[rows], {f"{name}_bpm": bpm[rows] for name, bpm in case.rates_bpm.items()})
    write_series(folder / TRUTH, time_s, case.sources)
