import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from benchmarks.ecg import errors, f1

from rttraq.ecg import Matched
from rttraq.ecg.epochs import Epochs
from rttraq.ecg.fetal_search import per_beat
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.long_window import LongWindow
from synth import AbdominalEcg, Contour


def beats_s(leads, fs=250, **keys):
    detector, signal = Matched(fs, **keys), torch.tensor(leads)[None]
    beats, state = detector(signal, detector.initial_state(1, len(leads)))
    marks = torch.cat([beats.marks, detector.finish(state).marks], -1)[0]
    return [beats.start_s + row.nonzero()[:, 0].numpy() / 250 for row in marks]


def test_the_sum_over_beat_sequences_equals_a_plain_forward_and_backward_pass():
    rhythm = RhythmHmm((100, 180), (120, 150), {0.03: 0.9, 0.3: 0.1}, 10)
    evidence = torch.tensor(np.random.default_rng(0).normal(-1, 2.5, (2, 960))).clamp(max=10).requires_grad_()
    intervals, transition = list(range(15, 7, -1)), rhythm.transition.double()
    odds = evidence.exp().unflatten(1, (-1, 10)).mean(-1)
    onward = dict.fromkeys(range(-15, 0), torch.ones(2, 8, dtype=torch.float64) / sum(intervals))
    for cell in range(96):
        arriving = torch.stack([onward[cell - gap][:, state] for state, gap in enumerate(intervals)], 1)
        onward[cell] = (arriving * odds[:, cell, None]) @ transition
    ends = itertools.product(range(96), enumerate(intervals))
    log_ratio = sum(onward[cell][:, state] for cell, (state, gap) in ends if cell + gap >= 96).log()
    found = rhythm(evidence)
    torch.testing.assert_close(found.log_ratio[:, -1], log_ratio.detach(), atol=1e-3, rtol=0)
    torch.testing.assert_close(found.posterior, torch.autograd.grad(log_ratio.sum(), evidence)[0], atol=1e-3, rtol=0)


def test_any_split_gives_the_same_and_a_beat_is_final_within_3_s_after_a_start_of_9_s(in_blocks):
    cases = [AbdominalEcg(duration_s=11.5, fs=360, leads=2).render(seed) for seed in (0, 1)]
    signal, detector = torch.tensor(np.array([case.leads for case in cases])), Matched(360)
    signal[0, 0, 1500:1900] = torch.nan
    parts = in_blocks(detector, signal, detector.initial_state(2, 2))
    alone = detector(signal[1:], detector.initial_state(1, 2))[0]
    assert torch.equal(torch.cat([part.marks for part in parts], -1)[1:], alone.marks)
    torch.testing.assert_close(torch.cat([part.rows.bpm for part in parts], -1)[1:], alone.rows.bpm)
    assert alone.rows.time_s[-1] == 11 and alone.start_s + alone.marks.shape[-1] / 250 > 12 - 3
    assert detector(signal[1:, :, : 9 * 360 + 1], detector.initial_state(1, 2))[0].marks.shape[-1] > 7 * 250
    found_s, truth_s = alone.start_s + alone.marks[0, 1].nonzero()[:, 0].numpy() / 250, cases[1].beats_s["fetal"]
    assert errors(found_s, truth_s[(truth_s > 0.1) & (truth_s < 9)]) == (0, 0)


@pytest.mark.parametrize("event", ["turns", "loses a lead", "a lead falls off"])
def test_it_follows_a_fetus_through(event):
    case = AbdominalEcg(duration_s=17, fs=250, leads=3, fetal_db=-22).render(2)
    leads, fetus, later = case.leads.copy(), case.sources["fetal"], slice(11 * 250, None)
    if event == "turns":
        leads[:, later] += (fetus[[1, 2, 0]] * [[-1], [1], [-1]] - fetus)[:, later]
    else:
        noise = np.random.default_rng(0).normal(40, 3, 6 * 250)
        leads[np.abs(fetus).max(1).argmax(), later] = np.nan if event == "loses a lead" else noise
    assert f1(beats_s(leads)[1], case.beats_s["fetal"][1:-1]) > 97


@pytest.mark.parametrize(
    "settings",
    [
        {"fetal_db": 4},
        {"fetal_db": 10},
        {"maternal": Contour(mean_bpm=93, swing_bpm=3), "fetal": Contour(mean_bpm=55, swing_bpm=2)},
        {"fetal": Contour(mean_bpm=250, swing_bpm=2)},
        {"maternal": Contour(mean_bpm=125, swing_bpm=3), "fetal": Contour(mean_bpm=90, swing_bpm=3)},
    ],
    ids=["stronger than her", "three times as large", "slow", "racing", "slower than her"],
)
def test_the_fetus_is_told_from_the_mother_from_the_start(settings):
    case = AbdominalEcg(duration_s=10, fs=250, leads=2, **settings).render(3)
    for found_s, truth_s in zip(beats_s(case.leads), case.beats_s.values(), strict=True):
        assert f1(found_s, truth_s[1:-1]) > 94


def test_a_ppg_gives_the_mothers_beats_in_a_gap():
    case = AbdominalEcg(duration_s=16, fs=250, leads=1, ppg_fs=250).render(7)
    case.leads[:, 2500:3200] = np.nan
    found_s = beats_s(np.vstack([case.leads, case.ppg]), ppg=True)[0]
    assert errors(found_s, case.beats_s["maternal"][1:-1]) == (0, 0)


def test_a_state_of_another_version_is_refused():
    detector = Matched(250)
    with pytest.raises(ValueError, match="version 1"):
        detector(torch.zeros(1, 1, 9), detector.initial_state(1, 1) | {"version": torch.tensor(2)})


def test_a_stored_state_of_version_1_goes_on():
    stored = torch.load(Path(__file__).parents[2] / "fixtures/matched_ecg_state_1.pt")
    beats = Matched(250)(stored["block"], stored["state"])[0]
    torch.testing.assert_close(beats.rows.bpm, stored["bpm"], atol=2, rtol=0)
    assert beats.rows.time_s.tolist() == [13, 14, 15] and beats.rows.confidence.min() > 0.9
    found_s, truth_s = beats.start_s + beats.marks[0, 1].nonzero()[:, 0].numpy() / 250, stored["fetal_s"].numpy()
    assert errors(found_s, truth_s[(truth_s > 10.2) & (truth_s < 13)]) == (0, 0)


def adult_with(waves, seed):
    """Each wave has a lag from the R wave and a width in seconds, and a height."""
    rhythm = Contour(mean_bpm=64 + 9 * seed, variability_bpm=1.5)
    case = AbdominalEcg(duration_s=11.1, fs=250, leads=1, fetal=None, noise_db=-42, maternal=rhythm).render(seed)
    lags_s = np.arange(case.leads.shape[1])[:, None] / 250 - case.beats_s["maternal"]
    added = sum(height * np.exp(-0.5 * ((lags_s - lag_s) / width_s) ** 2).sum(1) for lag_s, width_s, height in waves)
    return case.leads + added, rhythm.mean_bpm


def test_neither_a_tall_t_wave_nor_a_pacemaker_is_a_fetus():
    kinds = [(0.26, 0.028, 1.6)], [(-0.24, 0.003, 1.5), (-0.06, 0.003, 1.5)]
    leads, bpm = zip(*(adult_with(waves, seed) for waves in kinds for seed in range(3)), strict=True)
    detector = Matched(250)
    rows = detector(torch.tensor(np.array(leads)), detector.initial_state(6, 1))[0].rows
    assert rows.confidence[:, 1].max() < 0.5 < rows.confidence[:, 0, -1].min()
    np.testing.assert_allclose(rows.bpm[:, 0, -1], bpm, atol=5)


def test_a_long_window_finds_in_a_batch_what_it_finds_alone():
    levels = {"fetal_db": -14}, {"fetal_db": 9}, {"fetal": None}
    cases = [AbdominalEcg(duration_s=12, fs=250, leads=1, **keys).render(1) for keys in levels]
    window, signal = LongWindow(250, (46, 285), False), torch.tensor(np.array([case.leads for case in cases]))
    together = window(signal)[1]
    for number, case in enumerate(cases[:2]):
        assert torch.equal(together.beats[number], window(signal[number, None])[1].beats[0])
        assert f1(together.beats[number].nonzero()[:, 0].numpy() / 250, case.beats_s["fetal"][1:-1]) == 100
    assert per_beat(together.log_ratio, together.posterior)[2] < 0.5


def test_paste_is_the_adjoint_of_cut():
    rng, epochs = np.random.default_rng(0), Epochs(torch.tensor([[1, 30, 36, 88]]), torch.tensor([[1, 1, 1, 0]]) > 0)
    leads, waves = torch.tensor(rng.standard_normal((1, 2, 90))), torch.tensor(rng.standard_normal((1, 2, 4, 11)))
    torch.testing.assert_close((epochs.cut(leads, 5) * waves).sum(), (leads * epochs.paste(waves, 90)).sum())
