"""The joint tracker on a probe of several detectors, and with an accelerometer."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import dqpp
import synth
from rttraq import Rows
from rttraq.streaming import fading_sums


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("pregnancy", "duration_s=90", "fs=40")


@pytest.fixture(scope="module")
def shine(case):
    def render(seed=1, **changes):
        recipe = {"wavelengths_nm": [740, 850], "distances_cm": [1.5, 3, 4.5, 7, 10], "depth_mm": 20, "snr_db": 0}
        return synth.Probe(**recipe | changes, saturation_pct={"maternal": 98, "fetal": 45}).render(case, seed)

    return render


@pytest.fixture(scope="module")
def moving(shine):
    lit = shine(4, movement=synth.Movement(share=0.5, level_db=3, activity="walk"))
    return np.stack(list(lit.channels.values())), lit


def run(signal, motion=0, **keys):
    tracker, signal = dqpp.make_tracker(40, **keys), torch.as_tensor(np.array(signal))[None]
    return tracker(signal, tracker.initial_state(1, signal.shape[1] - motion, motion))[0]


def fetal_error(rows, case):
    truth = ndimage.uniform_filter1d(case.rates_bpm["fetal"], 160)[40::40]
    return np.abs(rows.bpm[0, 2].numpy() - truth)[20:].mean()


def test_fading_sums_equal_a_convolution():
    values = torch.randn(2, 9, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    first = fading_sums(values[:, :4], torch.zeros(2, 3), 5.0)
    found = torch.cat([first, fading_sums(values[:, 4:], first[:, -1], 5.0)], 1)
    np.testing.assert_allclose(found[1, :, 2], np.convolve(values[1, :, 2], np.exp(-np.arange(9) / 5))[:9])


def test_an_accelerometer_helps_a_probe_in_motion_that_never_rests(case, shine):
    lit = shine(movement=synth.Movement(share=1, level_db=3, activity="walk"))
    signal = np.stack(list(lit.channels.values()))
    assert fetal_error(run(signal, 3), case) < 0.7 * fetal_error(run(signal[:10]), case)


@pytest.mark.parametrize("detector", [0, 3])
@pytest.mark.parametrize("fault", ["dead", "missing", "clipped", "lifted", "lifted into lamplight", "doubled"])
def test_one_bad_detector_is_survived(case, shine, fault, detector):
    light = np.stack(list(shine(snr_db=3).channels.values()))
    rows, later = light[2 * detector : 2 * detector + 2], slice(30 * 40, None)
    noise = np.random.default_rng(0).normal(size=rows[:, later].shape) * rows.std()
    if fault == "dead":
        rows[:] = 0
    elif fault == "doubled":
        rows[0] = rows[1]
    else:
        clipped = np.minimum(rows[:, later], np.median(rows, 1, keepdims=True))
        rows[:, later] = {"missing": np.nan, "clipped": clipped, "lifted": 1e-3 * noise}.get(fault, 1e7 + 30 * noise)
    found = run(light)
    assert fetal_error(found, case) < 5 and (found.confidence[0, 1:, 20:] > 0.5).double().mean(1).min() > 0.5


@pytest.mark.parametrize("seed", range(2))
def test_a_probe_on_no_fetus_shows_none(shine, seed):
    lit = shine(seed, movement=synth.Movement(share=0.5))
    rows = run([lit.channels[name] - fetus for name, fetus in lit.deep.items()])
    assert (rows.confidence[0, 2] >= 0.5).double().mean() < 0.04


def test_blocks_and_batches_change_nothing_on_a_probe_with_an_accelerometer(moving, in_blocks):
    signal, tracker = torch.from_numpy(moving[0][:, :1600].reshape(13, 2, 800)).transpose(0, 1), dqpp.make_tracker(40)
    whole, _ = tracker(signal, tracker.initial_state(2, 10, 3))
    close = {"atol": 0.05, "rtol": 0}
    torch.testing.assert_close(Rows.joined(in_blocks(tracker, signal, tracker.initial_state(2, 10, 3))), whole, **close)
    alone, _ = tracker(signal[1:, :, :601], tracker.initial_state(1, 10, 3))
    torch.testing.assert_close(alone.bpm[0], whole.bpm[1, :, :15], **close)


def test_gradients_pass_through_the_spatial_filter(moving):
    tracker, signal = dqpp.make_tracker(40).double(), torch.from_numpy(moving[0][[0, 6, 7, 9, 10], :330])
    directions = torch.randn(2, *signal.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def rates(amounts):
        moved = signal + torch.tensordot(amounts, directions, 1) * signal.std(1, keepdim=True)
        return tracker(moved[None], tracker.initial_state(1, 4, 1))[0].bpm[..., -1]

    assert torch.autograd.gradcheck(rates, torch.zeros(2, dtype=torch.float64, requires_grad=True), eps=1e-8, atol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_an_accelerometer_keeps_the_pulse_apart_from_the_steps(seed):
    trace = synth.Trace(times_s=[0, 70], bpm=[100, 135])
    source = synth.Source(shape=synth.pulse_shape(), rate=trace, period_jitter=0.01)
    pulse = synth.Mixture(duration_s=70, fs=40, sources={"pulse": source}, noise_db=-15).render(seed).signal
    movement = synth.Movement(share=1, level_db=9, activity="run")
    acceleration, steps = movement.draw(1, len(pulse), 40, np.random.default_rng(seed))
    truth = 100 + 0.5 * (np.arange(1, 70) - 4)  # the mean over the last 8 s
    helped = run(np.vstack([pulse + steps, 9.81 * acceleration]), 3, sources="adult")
    assert np.abs(helped.bpm[0, 1].numpy() - truth)[20:].mean() < 2
    alone = run(pulse + steps, sources="adult")
    assert ((np.abs(alone.bpm[0, 1].numpy() - truth) > 8) & (alone.confidence[0, 1] >= 0.5).numpy())[20:].mean() < 0.2


def test_a_still_accelerometer_that_feels_the_heartbeat_does_not_cancel_it(case):
    recoil = np.array([[0.0], [0.0], [1.0]]) + 3e-4 * case.sources["maternal"]
    rows = run(np.vstack([case.signal, recoil]), 3, sources="adult")
    assert (rows.bpm[0, 1, 20:] - 79).abs().max() < 6 and rows.confidence[0, 1, 20:].min() > 0.5


def test_a_state_from_a_later_release_is_refused():
    tracker = dqpp.make_tracker(40)
    with pytest.raises(ValueError, match="format version 99"):
        tracker(torch.zeros(1, 1, 40), tracker.initial_state(1, 1) | {"format_version": torch.tensor(99)})
