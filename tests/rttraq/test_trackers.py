import numpy as np
import pytest
import torch
from scipy import ndimage

import dqpp
from dqpp import config
from dqpp.training.weights import load_models
from rttraq import Rows
from rttraq.front_end import FrontEnd
from rttraq.joint.roles import DELAYS_S, LIVE, OFFLINE

TRACKERS = config.options("tracker")


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("pregnancy", "duration_s=160", "sources.fetal.level_db=-12")


def run(signal, fs=80, smooth=False, **keys):
    tracker, signal = dqpp.make_tracker(fs, **keys), torch.as_tensor(np.atleast_2d(signal))[None]
    return tracker.smooth(signal) if smooth else tracker(signal, tracker.initial_state(*signal.shape[:2]))[0]


def errors(rows, case):
    truth = ndimage.uniform_filter1d(np.stack(list(case.rates_bpm.values())), round(4 * case.fs))
    return np.abs(rows.bpm[0].numpy() - truth[:, (rows.time_s.numpy() * case.fs).astype(int)])


@pytest.mark.parametrize("fs", [12, 29.97, 80, 124.945, 2000])
def test_the_front_end_passes_the_pulse_band_with_its_stated_lag(fs, in_blocks):
    time, front = torch.arange(int(8 * fs), dtype=torch.float64) / fs, FrontEnd(fs, 20)
    signal = 1e6 + torch.sin(2 * torch.pi * 2 * time) + (fs > 60) * torch.sin(2 * torch.pi * 17.3 * time)
    output = torch.cat(in_blocks(front, signal[None], front.initial_state(1)), 1)[0]
    expected = 1e6 + torch.sin(2 * torch.pi * 2 * (torch.arange(len(output)).double() / 20 - 5 / min(fs, 20)))
    assert abs(len(output) - 160) <= 1
    torch.testing.assert_close(output[20:], expected[20:], atol=0.02, rtol=0)


@pytest.mark.parametrize("name", TRACKERS)
def test_blocks_and_batches_change_nothing_and_rows_are_causal(case, name, in_blocks):
    signal = torch.from_numpy(case.signal[:9600].reshape(2, 2, 2400).copy())
    signal[0, 1, 500] = torch.nan
    tracker = dqpp.make_tracker(80.3, tracker=name)
    whole, _ = tracker(signal, tracker.initial_state(2, 2))
    assert whole.time_s.tolist() == list(range(1, 30))
    close = {"atol": 0.02, "rtol": 0}
    torch.testing.assert_close(Rows.joined(in_blocks(tracker, signal, tracker.initial_state(2, 2))), whole, **close)
    alone, _ = tracker(signal[1:, :, : int(25 * 80.3) + 1], tracker.initial_state(1, 2))
    torch.testing.assert_close(alone.bpm[0], whole.bpm[1, :, :25], **close)


# Under pre-emphasis, RT-TRAQ anchors on noise too, and loses the mother's peak for a second now and then.
@pytest.mark.parametrize("name", [name for name in TRACKERS if name != "rttraq_preprocessed"])
@pytest.mark.parametrize("damage", ["missing", "clipped", "flat"])
def test_confidence_drops_in_damage_and_the_track_is_back_in_20_s(make_case, name, damage):
    case = make_case("pregnancy", "duration_s=90", "sources.fetal.level_db=-8")
    signal, span = case.signal.copy(), slice(50 * 80, 60 * 80)
    signal[span] = {"missing": np.nan, "clipped": signal[span].clip(max=0), "flat": 0.3}[damage]
    rows = run(signal, tracker=name)
    assert rows.confidence[0, 1, 40:49].min() > 0.5
    assert rows.confidence[0, :, 53:60].max() < 0.5
    sources = slice(1, 3 if name == "joint" else 2)
    assert rows.confidence[0, sources, 79:].min() > 0.5
    assert errors(rows, case)[sources, 79:].max() < 7


@pytest.mark.parametrize("name", ["rttraq", "rttraq_preprocessed", "stft_preprocessed", "dpt"])
def test_the_papers_trackers_follow_a_fetus_from_165_to_125_bpm(name):
    time = np.arange(120 * 80) / 80
    fetal_bpm = 145 + 20 * np.cos(np.pi * time / 120)
    phase = 2 * np.pi * fetal_bpm.cumsum() / 60 / 80
    mother = np.sin(2 * np.pi * 1.6 * time) + 0.4 * np.sin(2 * np.pi * 3.2 * time) + 2 * np.sin(2 * np.pi * 0.27 * time)
    signal = mother + 0.2 * (np.sin(phase) + 0.3 * np.sin(2 * phase)) + 0.1 * np.random.default_rng(0).normal(size=9600)
    rows = run(signal, tracker=name)
    assert np.abs(rows.bpm[0, 2].numpy() - fetal_bpm[80::80])[20:].max() < 7  # a window's lag makes 4 of them
    assert (rows.bpm[0, 1, 20:] - 96).abs().max() < 2


def test_the_dpt_keeps_its_spectrum_through_a_gap_longer_than_its_buffer():
    signal = np.sin(2 * np.pi * 1.5 * np.arange(4800) / 80) + 0.3 * np.random.default_rng(0).normal(size=4800)
    signal[30 * 80 : 50 * 80] = np.nan
    rows = run(signal, tracker="dpt", sources={"pulse": [40, 200]})
    assert rows.confidence[0, 0, 32:50].max() == 0
    assert rows.confidence[0, 0, 52] > 0.9 * rows.confidence[0, 0, 28] > 0.8
    assert (rows.bpm[0, 0, 12:] - 90).abs().max() < 2


def test_one_nan_and_other_units_change_little(case):
    signal = 1e-9 * case.signal + 1e-3
    signal[4000] = np.nan
    assert (run(signal).bpm - run(case.signal).bpm)[..., 10:].abs().max() < 0.5


def test_the_joint_tracker_follows_a_crossing_and_a_deceleration_and_smoothing_helps(case):
    live, smooth = run(case.signal), run(case.signal, smooth=True)
    assert (errors(live, case)[:, 30:].mean(1) < [2.5, 1.5, 3.5]).all()
    assert errors(smooth, case)[2, 30:].mean() < 0.7 * errors(live, case)[2, 30:].mean()
    assert (live.confidence[0, 2, 30:] > 0.5).double().mean() > 0.8


@pytest.mark.parametrize("smooth", [False, True])
def test_no_confidence_without_a_fetus_or_in_noise(case, smooth):
    assert (run(case.signal - case.sources["fetal"], smooth=smooth).confidence[0, 2] >= 0.5).double().mean() < 0.05
    noise = np.random.default_rng(0).normal(size=8000)
    assert (run(noise, smooth=smooth).confidence[0] >= 0.5).double().mean() < 0.05
    assert (run(noise.cumsum(), smooth=smooth).confidence[0, 1:] >= 0.5).double().mean() < 0.05


def test_the_fetus_is_found_in_whichever_channel_has_it(case):
    mother = case.signal - case.sources["fetal"]
    rows = run(np.stack([100 * mother, np.full(len(mother), np.nan), case.signal]))
    assert errors(rows, case)[2, 30:].mean() < 4


def test_the_sheep_preset_reaches_a_fast_fetus(make_case):
    rates = {"respiration": 38, "maternal": 95, "fetal": 225}
    case = make_case("demo", *(f"sources.{name}.rate.mean_bpm={bpm}" for name, bpm in rates.items()))
    assert (np.median(errors(run(case.signal, sources="sheep"), case)[:, 30:], 1) < 4).all()


def test_filter_and_smoother_equal_dense_forward_backward():
    model = load_models().of("breath").double()
    heads = torch.randn(5, 1, 9, 72, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    prior, dense = model.prior[None], model.transitions(OFFLINE).numpy()
    assert dense[30:40].sum(1) == pytest.approx(1, abs=1e-3)
    later = [np.pad(heads[head, 0], ((0, 10), (0, 1)))[delay:][:9] for head, delay in enumerate(DELAYS_S, 1)]
    later.append(0.35 * np.pad(heads[LIVE, 0], ((0, 0), (0, 1))))
    likelihood, beliefs = np.exp(np.sum(later, 0)), model.infer(model.by_mode(heads))
    torch.testing.assert_close(beliefs[LIVE], model.filter(heads[LIVE], prior))
    for row, found in enumerate(beliefs[OFFLINE, 0]):
        before, after = prior[0].numpy(), dense.sum(1)  # the rate stays on the grid after the end too
        for step in range(row + 1):
            before = before @ dense * likelihood[step]
        for step in range(8, row, -1):
            after = dense @ (after * likelihood[step])
        np.testing.assert_allclose(found, before * after / (before @ after), atol=1e-12)


def test_the_joint_tracker_has_gradients(case):
    tracker, signal = dqpp.make_tracker(80).double(), torch.from_numpy(case.signal[:700])
    directions = torch.randn(2, 700, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def rates(amounts):
        return tracker((signal + amounts @ directions)[None, None], tracker.initial_state(1, 1))[0].bpm[..., -1]

    assert torch.autograd.gradcheck(rates, torch.zeros(2, dtype=torch.float64, requires_grad=True), eps=1e-8, atol=1e-2)


def test_the_peak_tracker_searches_nearby_keeps_its_direction_and_avoids_harmonics():
    tracker = dqpp.make_tracker(80, tracker="stft", sources={"slow": [45, 140], "fast": [60, 215]})
    grid = tracker.spectrum.bpm

    def follow(peaks, direction):
        spectrum = sum(height * torch.exp(-((grid - bpm) ** 2)) for bpm, height in {70: 9, **peaks}.items())
        return float(
            tracker.follow(spectrum[None], torch.tensor([[70.0, 150]]), torch.tensor([[0, direction]]))[0][0, 1]
        )

    assert follow({156: 1, 170: 5}, 0) == pytest.approx(156, abs=0.5)
    assert follow({148: 1.7, 156: 1}, 1) == pytest.approx(156, abs=0.5)
    assert follow({148: 2.4, 156: 1}, 1) == pytest.approx(148, abs=0.5)
    assert follow({141: 5, 156: 1}, -1) == pytest.approx(156, abs=0.5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", TRACKERS)
def test_cuda(case, name):
    on = [
        dqpp.track(case.signal, fs=80, tracker=name, device=device).bpm["maternal"].cpu() for device in ("cpu", "cuda")
    ]
    torch.testing.assert_close(*on, atol=0.6, rtol=0)
