import numpy as np
import pytest
import torch

from rttraq.ecg import Lullaby, filters
from rttraq.ecg.lullaby import TrendSearch
from rttraq.ecg.preprocessing import Resampler
from rttraq.filters import correlate
from synth.ecg import AbdominalEcg

BAND_BPM = (60, 230)


def whole(lullaby, signal):
    return lullaby(signal, lullaby.initial_state(*signal.shape[:2]))


def gathered(parts):
    columns = [(*part.rows, part.lead, part.marks, part.fetal_ecg) for part in parts]
    return [torch.cat(column, -1) for column in zip(*columns, strict=True)]


@pytest.mark.parametrize(("fs", "ppg"), [(250, True), (1000, False), (128.3, False)])
def test_any_split_into_blocks_gives_the_same_and_streams_are_independent(fs, ppg, in_blocks):
    cases = [AbdominalEcg(duration_s=9, fs=fs, leads=2, ppg_fs=fs).render(seed) for seed in (0, 1)]
    signal = torch.tensor(np.array([np.vstack([case.leads, case.ppg])[: 2 + ppg] for case in cases]))
    signal[0, 0, round(4 * fs) : round(5 * fs)] = torch.nan
    lullaby = Lullaby(fs, BAND_BPM, ppg=ppg)
    parts = in_blocks(lullaby, signal, lullaby.initial_state(*signal.shape[:2]), seed=int(fs))
    expected = gathered([whole(lullaby, signal)[0]])
    torch.testing.assert_close(gathered(parts), expected, equal_nan=True, atol=1e-5, rtol=0)
    assert expected[-2].sum((0, 2)).min() > 8 and expected[0][:8].tolist() == list(range(1, 9))
    settled_s = np.cumsum([0, *(part.marks.shape[-1] / 250 for part in parts[:-1])])
    np.testing.assert_allclose([part.start_s for part in parts], parts[0].start_s + settled_s)
    alone = gathered([whole(lullaby, signal[1:])[0]])
    torch.testing.assert_close(alone[1:], [column[1:] for column in expected[1:]], equal_nan=True, atol=1e-5, rtol=0)


def test_a_row_comes_with_the_sample_at_its_time():
    signal = torch.tensor(AbdominalEcg(duration_s=7, fs=1000, leads=1).render(0).leads)[None]
    lullaby = Lullaby(1000, BAND_BPM)
    assert whole(lullaby, signal[..., :5000])[0].rows.time_s[-1] == 4
    early, late = (whole(lullaby, given)[0].rows for given in (signal[..., :5001], signal))
    torch.testing.assert_close(early.bpm, late.bpm[..., :5])


def test_it_picks_the_lead_with_the_fetus_and_finishes_the_last_beats():
    case = AbdominalEcg(duration_s=12, fs=250, leads=3).render(4)
    leads = case.leads - case.sources["fetal"] * np.array([[1], [1], [0]])
    leads[0] = 3.3
    lullaby = Lullaby(250, BAND_BPM)
    beats, state = whole(lullaby, torch.tensor(leads)[None])
    assert beats.lead[0, 4:].tolist() == [2] * 7
    marks = torch.cat([beats.marks, lullaby.finish(state).marks], -1)[0]
    for found, truth_s in zip(marks, case.beats_s.values(), strict=True):
        found_s = beats.start_s + found.nonzero()[:, 0].numpy() / 250
        np.testing.assert_allclose(*(s[(s > 2) & (s < 11.8)] for s in (found_s, truth_s)), atol=0.03)


def test_the_trend_search_equals_a_plain_loop():
    rng = np.random.default_rng(0)
    places, heights = 20 + 60 * np.arange(16) + rng.integers(30, size=16), rng.uniform(0.5, 6, 16)
    window = torch.zeros(1000, dtype=torch.float64).index_put((torch.tensor(places),), torch.tensor(heights))
    search = TrendSearch((100, 180), 1000)
    anchors, found = search(window, torch.tensor([1000]))
    for period, anchor, score in zip(search.periods.tolist(), anchors.tolist(), found, strict=True):
        scores = {}
        for first in places:
            scores[first] = -0.3 * 1000 / period
            for other, height in zip(places, heights, strict=True):
                miss = min((other - first) % period, (first - other) % period)
                scores[first] += np.clip((height - 1) / 4, 0, 1) * max(0, 1 - (miss / 11) ** 2)
        assert float(score) == pytest.approx(max(scores.values()), abs=1e-3) == scores[anchor]


@pytest.mark.parametrize("fs", [125, 250, 360, 1000])
def test_the_resampler_lags_as_it_says_and_marks_a_stuck_lead(fs):
    wave = torch.sin(2 * torch.pi * 5 * torch.arange(3 * fs).double() / fs)
    wave[2 * fs :] = 0.5
    resampler = Resampler(fs)
    output = resampler(wave, resampler.initial_state())[0]
    expected = torch.sin(2 * torch.pi * 5 * (torch.arange(750).double() / 250 - resampler.lag_s))
    torch.testing.assert_close(output[10:490], expected[10:490], atol=0.01, rtol=0)
    assert output[620:].isnan().all()


def test_window_tools_equal_their_definitions():
    rng = np.random.default_rng(0)
    signal, kernel = rng.standard_normal(256), rng.standard_normal(21)
    tensor, spans = torch.tensor(signal), [signal[max(0, n - 9) : n + 10] for n in range(256)]
    np.testing.assert_allclose(correlate(tensor, torch.tensor(kernel)), np.correlate(signal, kernel, "same"))
    np.testing.assert_allclose(filters.moving_max(tensor, 9), [span.max() for span in spans])
    np.testing.assert_allclose(filters.moving_sum(tensor, 9), [span.sum() for span in spans])


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="at least 100 Hz"):
        Lullaby(50, BAND_BPM)
    with pytest.raises(ValueError, match="band_bpm"):
        Lullaby(250, (200, 100))
    with pytest.raises(ValueError, match=r"Give \(1, 2, time\)"):
        Lullaby(250, BAND_BPM)(torch.zeros(2, 10), Lullaby(250, BAND_BPM).initial_state(1, 2))
