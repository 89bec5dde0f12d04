import numpy as np
import pytest
from scipy.stats import trim_mean

from dqpp.ecg.measures import variability
from dqpp.ecg.morphology import aligned_beats, average_complexes, trimmed_mean
from synth import AbdominalEcg


def test_the_mean_complex_and_the_beats_times_are_those_of_the_source():
    case, rng = AbdominalEcg(duration_s=40, fs=250, leads=3).render(0), np.random.default_rng(0)
    fetus, truth_s = case.sources["fetal"] * [[1], [1], [0]], case.beats_s["fetal"][1:-1]
    leads = fetus + rng.normal(0, 0.01, fetus.shape)
    leads[1, 2000:3000] = np.nan
    found_s, error_s = aligned_beats(leads, 250, truth_s + rng.uniform(-0.01, 0.01, len(truth_s)))
    assert np.std(found_s - truth_s) == pytest.approx(error_s, rel=0.5) and error_s < 0.0005
    found = average_complexes(leads, 250, found_s)
    assert found.shown.tolist() == [True, True, False]
    np.testing.assert_allclose(found.height[:2], np.ptp(fetus[:2], axis=1), rtol=0.1)
    assert found.error[2].mean() == pytest.approx(found.mean[2].std(), rel=0.25)
    assert average_complexes(leads, 250, found_s[:5]) is None


def test_variability_of_known_intervals_without_the_ectopic_and_the_doubtful():
    # Epochs of 3.75 s hold 10 and 9 beats in turn, whose intervals are 2 ms short and long in turn.
    means_s = np.tile(np.r_[np.full(10, 0.375), np.full(9, 3.75 / 9)], 16)
    beats_s = np.r_[0, means_s.cumsum()] - 0.003 + 0.001 * (-1) ** np.arange(305)
    steps_ms, confident = 1000 * np.diff(beats_s, 2), np.ones(305, bool)
    found = variability(beats_s, confident, 0.0002)
    assert found.stv_ms == pytest.approx(1000 * (3.75 / 9 - 0.375), abs=0.5)
    assert found.rmssd_ms == pytest.approx(np.sqrt(np.mean(steps_ms**2)))
    beats_s[25] -= 0.15
    confident[180:] = False
    marred = variability(beats_s, confident, 0.0002)
    assert marred.rmssd_ms == pytest.approx(found.rmssd_ms, rel=0.05) and not marred.is_normal[24:26].any()
    assert np.isnan(marred.stv_by_minute_ms[1]) and marred.stv_ms == pytest.approx(found.stv_ms, abs=1)
    assert variability(beats_s, confident, 0.005).rmssd_ms is None


@pytest.mark.parametrize(("depth_bpm", "duration_s", "every_s"), [(30, 60, 180), (50, 40, 300), (14, 100, 240)])
def test_decelerations_do_not_raise_the_short_term_variation(depth_bpm, duration_s, every_s):
    time_s, rng = np.arange(0, 1200, 0.25), np.random.default_rng(depth_bpm)
    steady_bpm = 140 + np.repeat(rng.normal(0, 0.6, 320), 15)
    dips = np.sin(np.pi * ((time_s - 70) % every_s / duration_s).clip(max=1)) * (time_s > 70)

    def measured(bpm):
        cycles = np.cumsum(bpm) / 240
        beats_s = np.interp(np.arange(1, cycles[-1]), cycles, time_s)
        return variability(beats_s, np.ones(len(beats_s), bool), 0.0002)

    steady, dipping = measured(steady_bpm), measured(steady_bpm - depth_bpm * dips)
    assert np.isfinite(steady.stv_by_minute_ms).all() and np.isfinite(dipping.stv_by_minute_ms).sum() >= 5
    assert dipping.stv_ms == pytest.approx(steady.stv_ms, rel=0.2)


def test_the_trimmed_mean_leaves_out_gaps():
    rows = np.random.default_rng(0).standard_normal((19, 3))
    np.testing.assert_allclose(trimmed_mean(np.vstack([np.full((7, 3), np.nan), rows])), trim_mean(rows, 1 / 6))
