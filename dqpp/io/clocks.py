"""Clock times and dates to seconds."""

import numpy as np
import pandas as pd

from dqpp.recording import Floats


def clock_seconds(text: "pd.Series") -> Floats:
    """Seconds since midnight. NaN where a cell is no clock time."""
    parts = text.str.extract(r"^(\d{1,2}):(\d\d):(\d\d(?:\.\d+)?)$").astype(float).to_numpy()
    return np.unwrap(parts @ [3600.0, 60.0, 1.0], period=86400) if np.isfinite(parts).all() else parts[:, 0] * np.nan
