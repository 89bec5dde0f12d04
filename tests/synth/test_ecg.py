from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import find_peaks

from synth import Contour, find_beats
from synth.bench import dac_loop, loop_correlation
from synth.ecg import AbdominalEcg

RECIPE = AbdominalEcg(duration_s=20, fs=500)


def test_r_waves_rates_levels_and_pulses_are_where_the_truth_says():
    case = replace(RECIPE, ppg_delay_s=0.3).render(1)
    for name, height in (("maternal", 1), ("fetal", 10 ** (-14 / 20))):
        wave, beats_s = np.abs(case.sources[name]).max(0), case.beats_s[name]
        np.testing.assert_allclose(find_peaks(wave, 0.7 * height)[0] / 500, beats_s, atol=0.004)
        assert wave.max() == pytest.approx(height, rel=0.15)
        middles = (250 * (beats_s[1:] + beats_s[:-1])).astype(int)
        np.testing.assert_allclose(60 / np.diff(beats_s), case.rates_bpm[name][middles], atol=0.5)
    feet_s = find_beats(case.ppg, case.ppg_fs)[1:]
    assert np.abs(feet_s[:, None] - case.beats_s["maternal"] - 0.3).min(1).max() < 0.04


def test_a_change_of_one_part_leaves_the_others():
    whole, without = RECIPE.render(2), replace(RECIPE, fetal=None).render(2)
    np.testing.assert_allclose(without.leads, whole.leads - whole.sources["fetal"], atol=1e-12)
    np.testing.assert_allclose(replace(RECIPE, fs=250).render(2).beats_s["fetal"], whole.beats_s["fetal"])
    assert not np.allclose(RECIPE.render(3).leads, whole.leads)
    case = replace(RECIPE, mains_hz=60).render(2)
    assert np.abs(np.fft.rfft(case.leads[0] - sum(case.sources.values())[0]))[100:].argmax() + 100 == 60 * 20


@pytest.mark.parametrize("change", [{"fs": 50}, {"leads": 0}, {"fetal": 140}, {"noise_db": "low"}])
def test_a_bad_setting_is_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        replace(RECIPE, **change)


def test_a_loop_fills_the_converter_and_keeps_both_rhythms_across_its_seam():
    steady = {"maternal": Contour(mean_bpm=84), "fetal": Contour(mean_bpm=133)}
    case = replace(RECIPE, **steady, noise_db=-60, mains_db=-80, baseline_db=-30).render(0)
    lead = case.leads[0].copy()
    lead[::1999] += 30
    codes, start = dac_loop(lead, 500, list(case.beats_s.values()))
    assert (codes.min(), codes.max()) == (0, 4095) and abs(codes[0] - codes[-1]) < 30
    assert np.corrcoef(codes, case.leads[0, start : start + len(codes)])[0, 1] > 0.97
    for bpm in (84, 133):
        periods = len(codes) / 500 * bpm / 60
        assert abs(periods - round(periods)) < 0.1
    upside_down = dac_loop(lead, 500, list(case.beats_s.values()), invert=True).codes
    assert np.abs(codes + upside_down - 4095).max() <= 1
    with pytest.raises(ValueError, match="length_s"):
        dac_loop(lead, 500, list(case.beats_s.values()), length_s=(30, 40))


def test_correlation_is_pearsons_at_the_true_alignment():
    case, rng = RECIPE.render(0), np.random.default_rng(0)
    codes = dac_loop(case.leads[0], 500, list(case.beats_s.values())).codes
    played = np.tile(codes, 4)[777:-300:2]
    captured = 3 + 1e-3 * played + 0.1 * rng.standard_normal(len(played))
    expected = np.corrcoef(captured, played)[0, 1]
    assert loop_correlation(captured, 250, codes, 500) == pytest.approx(expected, abs=2e-3)
    assert loop_correlation(-captured, 250, codes, 500) == pytest.approx(-expected, abs=2e-3)
    assert abs(loop_correlation(rng.standard_normal(4000), 250, codes, 500)) < 0.1
