import numpy as np
import pytest
from matplotlib.image import imread

import dqpp
from dqpp.report.paper import save_grid
from dqpp.report.spectrograms import COMBINED_FS, combination
from dqpp.report.waveforms import Sources


def test_names_that_are_broken_formulas_and_gaps_are_drawn(tmp_path):
    data = np.tile(np.sin(2 * np.pi * np.arange(500) / 25), (2, 1))
    data[1, 200:300] = np.nan
    recording = dqpp.Recording(data, 25, [r"$\oops{$", "脈"])
    with pytest.warns(dqpp.InputWarning):
        separation = dqpp.separate(recording, {"$^$": 60}, method="masking")
    save_grid(tmp_path / "picture.png", "$_$", Sources(recording, separation).picture())
    top, bottom = np.array_split(imread(tmp_path / "picture.png")[..., :3], 2)
    assert (top < 0.5).mean() > 0.01 and (bottom < 0.5).mean() > 0.01


@pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
@pytest.mark.parametrize("method", ["harmonic", "masking"])
def test_pictures_show_the_channels_and_the_combination_that_hold_the_fetus(method):
    time_s, rng = np.arange(30 * 25) / 25, np.random.default_rng(0)
    mother, fetus = np.sin(2 * np.pi * np.array([[1.3], [2.2]]) * time_s)
    shares, noise = np.array([[0, 0, 0, 0, 0.1, 0.3], [0.01, 0.01, 0.02, 0.02, 0.1, 0.1]])[..., None]
    recording = dqpp.Recording(mother + shares * fetus + noise * rng.normal(size=(6, len(time_s))), 25, list("abcdef"))
    separation = dqpp.separate(recording, {"maternal": 78, "fetal": 132}, method=method)
    charts = Sources(recording, separation).report(None, None, None)
    assert [chart.title for chart in charts[1:3]] == ["Waveforms of f", "Waveforms of e"]
    image = charts[0].panels[1].image
    bpm = np.linspace(*image.extent[2:], 2 * len(image.level_db) + 1)[1::2]
    assert abs(bpm[np.nanmean(image.level_db, 1).argmax()] - 132) <= 7


def test_the_combination_of_a_long_recording_keeps_the_pulse_in_its_place():
    time_s, rng = np.arange(900 * 20) / 20, np.random.default_rng(0)
    pulse = np.sin(2 * np.pi * 1.3 * time_s) * ((time_s > 400) & (time_s < 500))
    wave = combination(dqpp.Recording(pulse + 0.01 * rng.normal(size=(1, len(time_s))), 20), None, faint=None)
    at_s = np.arange(len(wave)) / COMBINED_FS
    turned = np.nan_to_num(wave) * np.exp(-2j * np.pi * 1.3 * at_s)
    level = np.abs(turned[: 900 * COMBINED_FS].reshape(90, -1).mean(1))
    assert at_s[-1] == 900 and np.flatnonzero(level > 0.4).tolist() == list(range(40, 50))
