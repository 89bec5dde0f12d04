import numpy as np
import pytest
from matplotlib.image import imread

import dqpp
from dqpp.report.picture import save_separation


def test_names_that_are_broken_formulas_and_gaps_are_drawn(tmp_path):
    data = np.tile(np.sin(2 * np.pi * np.arange(500) / 25), (2, 1))
    data[1, 200:300] = np.nan
    recording = dqpp.Recording(data, 25, [r"$\oops{$", "脈"])
    with pytest.warns(dqpp.InputWarning):
        separation = dqpp.separate(recording, {"$^$": 60}, method="masking")
    save_separation(tmp_path / "picture.png", recording, separation, title="$_$")
    top, bottom = np.array_split(imread(tmp_path / "picture.png")[..., :3], 2)
    assert (top < 0.5).mean() > 0.01 and (bottom < 0.5).mean() > 0.01
