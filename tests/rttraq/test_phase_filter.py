"""The filter over the faint pulse's rate and phase."""

import numpy as np
import pytest
import torch

import dqpp
from dqpp.tracking import SHIPPED_WEIGHTS, load_models
from rttraq.joint.hmm import RateModel
from rttraq.joint.periodograms import SPECTRA
from rttraq.joint.phase_filter import coherent_evidence, initial_belief
from rttraq.joint.preprocessing import FS
from rttraq.joint.roles import DELAY_S, FAINT

SECONDS, WINDOW = 70, 16 * FS
GRID = FAINT.grid(torch.zeros(())).numpy()


def falling(seed, level, sign=1):
    """A pulse that falls by 4 bpm a second, in white noise of unit power, and its rate at each window's end."""
    rng, time_s = np.random.default_rng(seed), np.arange((SECONDS + 16) * FS) / FS
    bpm = np.interp(time_s, [45, 57], [150, 102])
    phase = 2 * np.pi * (rng.uniform() + np.cumsum(bpm) / 60 / FS)
    wave = sign * level * (np.cos(phase) + 0.6 * np.cos(2 * phase + rng.uniform(0, 7)))
    return torch.tensor(wave + rng.normal(size=len(wave))).float().unfold(0, WINDOW, FS), bpm[WINDOW - 1 :: FS]


def evidence(windows, belief=None, valid=None):
    valid, windows = torch.ones_like(windows) if valid is None else valid, windows[:, None]
    power = SPECTRA["stft"](windows, (16,))[:, :, 0]
    return coherent_evidence(windows, power, valid, initial_belief(1, 1) if belief is None else belief)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_follows_a_deceleration_better_than_a_spectrum_of_any_length(sign):
    ours, spectra, model = [], [], RateModel(FAINT).requires_grad_(False)
    for seed in range(6):
        windows, bpm = falling(seed, 0.7, sign)
        beliefs = model.filter(1.5 * evidence(windows)[0][None, :, 0], model.prior[None])
        ours.append(np.abs(model.estimate(beliefs)[0][0].numpy() - bpm))
        power = SPECTRA["stft"](windows, (2, 4, 8, 16)).numpy()[..., 32:184]
        spectra.append(np.abs(GRID[power.argmax(-1)] - bpm[:, None]))
    assert np.mean(ours) < 0.8 * np.mean(spectra, (0, 1)).min()
    assert np.array(ours)[:, 29:45].mean() < 0.6 * np.array(spectra)[:, 29:45].mean((0, 1)).min()


def test_in_noise_the_likelihood_ratio_averages_one():
    ratios = np.stack([(1.5 * evidence(falling(seed, 0)[0])[0][:, :2]).exp() for seed in range(4)])
    assert ratios.mean() == pytest.approx(1, abs=0.05)


def test_the_lagged_filter_describes_an_earlier_second():
    windows, bpm = falling(0, 3)
    now, lagged = GRID[evidence(windows)[0][:, 2:4].argmax(-1)].T
    assert np.abs(lagged[DELAY_S:] - now[:-DELAY_S])[5:].mean() < 1 and np.abs(now - bpm)[5:].mean() < 2


def test_a_gap_is_no_evidence_and_blocks_change_nothing():
    windows = falling(0, 1)[0]
    first, belief = evidence(windows[:20])
    torch.testing.assert_close(torch.cat([first, evidence(windows[20:], belief)[0]]), evidence(windows)[0])
    assert evidence(windows[:2] * 0, belief, windows[:2] * 0)[0][:, :2].abs().max() < 1e-5


def test_weights_and_states_from_before_the_filter_still_track(make_case, tmp_path):
    with np.load(SHIPPED_WEIGHTS) as shipped:
        old = {name: values for name, values in shipped.items() if ".gate." not in name} | {"format_version": 2}
    key = "roles.faint.network.enter.weight"
    np.savez(tmp_path / "old.npz", **old | {key: old[key][:, :84]})
    network = load_models(tmp_path / "old.npz").of("faint").network
    assert np.array_equal(network.enter.weight[:, :84], old[key][:, :84])
    assert not network.enter.weight[:, 84:].any() and not any(values.any() for values in network.gate.parameters())

    case, tracker = make_case("pregnancy", "duration_s=60", "fs=40"), dqpp.make_tracker(40)
    before, after = torch.from_numpy(case.signal)[None, None].split(1200, -1)
    state = tracker(before, tracker.initial_state(1, 1))[1]
    old_state = {name: values for name, values in state.items() if name != "phases"} | {
        "format_version": torch.tensor(2)
    }
    for name, bpm in {"breath": 15, "pulse": 80, "faint": 141}.items():
        old_state[f"baseline.{name}"] = torch.tensor([[20.0 * bpm, 20]])
    rows, later = tracker(after, old_state)
    assert (rows.bpm - tracker(after, state)[0].bpm).abs().mean() < 0.5
    assert {name: values.shape for name, values in later.items()} == {name: own.shape for name, own in state.items()}
    assert later["format_version"] == state["format_version"]


def test_slight_evidence_that_lasts_outvotes_one_sure_moment():
    beliefs = torch.zeros(1, 100, FAINT.rates + 1)
    beliefs[0, :3, GRID.tolist().index(108)], beliefs[0, 3:, GRID.tolist().index(153)] = 0.9, 0.15
    baseline_bpm = RateModel(FAINT).baseline(beliefs, torch.zeros(1, FAINT.rates))[0][0]
    assert baseline_bpm[2] < 125 and baseline_bpm[-1] == pytest.approx(153, abs=2)
