import numpy as np
import pytest
import torch
from benchmarks.plain_loops import dpt_loop

from rttraq import ArtefactDetector, EnsembleAverage, SlidingDpt, dpt


def direct(window, periods):
    return np.exp(-2j * np.pi * np.arange(len(window)) / periods[:, None]) @ window / len(window)


def test_unit_sinusoids_have_power_a_quarter():
    time, periods = torch.arange(6000.0), torch.arange(20, 301)
    power = dpt(sum(torch.sin(2 * torch.pi * time / period) for period in (47, 101, 233)), periods).abs().square()
    assert power[[27, 81, 213]].tolist() == pytest.approx([0.25] * 3, abs=0.01)
    assert set(periods[power > 0.24].tolist()) == {47, 101, 233}


@pytest.mark.parametrize(("length", "hop"), [(50, 7), (5, 30), (64, 1)])
def test_sliding_equals_the_loop_and_the_batch_form_however_it_is_split(length, hop, in_blocks):
    signal, periods = np.random.default_rng(0).normal(size=(2, 301)), np.arange(3, 40)
    expected = np.stack([dpt_loop(stream, length, hop, periods) for stream in signal])
    last = signal[:, : 300 // hop * hop + 1][:, -length:]
    np.testing.assert_allclose(expected[0, -1], direct(last[0], periods), atol=1e-10)
    np.testing.assert_allclose(dpt(torch.from_numpy(last), torch.from_numpy(periods)), expected[:, -1], atol=1e-10)
    module = SlidingDpt(length, hop, 3, 39)
    rows = in_blocks(module, torch.from_numpy(signal), module.initial_state(2))
    np.testing.assert_allclose(torch.cat(rows, 1), expected, atol=1e-10)


@pytest.mark.parametrize(("length", "hop"), [(50, 7), (5, 30), (64, 1)])
def test_a_frozen_buffer_is_the_transform_of_the_last_samples_that_it_took(length, hop):
    rng, periods = np.random.default_rng(0), np.arange(3, 40)
    signal, frozen = rng.normal(size=(3, 301)), rng.random((3, 301)) < [[0.3], [0.0], [0.05]]
    frozen[0, 100:220] = True
    module, rows = SlidingDpt(length, hop, 3, 39), []
    state = module.initial_state(3)
    for part in np.split(np.arange(301), [0, 1, 45, 110, 111, 150]):
        found, state = module(torch.from_numpy(signal[:, part]), state, torch.from_numpy(frozen[:, part]))
        rows.append(found)
    for own, samples, held in zip(torch.cat(rows, 1), signal, frozen, strict=True):
        buffers = (np.r_[np.zeros(length), samples[:end][~held[:end]]][-length:] for end in range(hop + 1, 302, hop))
        np.testing.assert_allclose(own, [direct(buffer, periods) for buffer in buffers], atol=1e-10)


def test_a_day_of_float32_samples_and_a_nan_leave_no_drift():
    signal = 3 + torch.randn(1, 24 * 3600 * 80 + 1, generator=torch.Generator().manual_seed(0))
    signal[0, 1234] = torch.nan
    module = SlidingDpt(1000, 80, 20, 60)
    rows, _ = module(signal, module.initial_state(1))
    np.testing.assert_allclose(rows[0, -1], direct(signal[0, -1000:].double().numpy(), np.arange(20, 61)), atol=1e-7)


def test_gradients():
    signal = torch.randn(1, 25, dtype=torch.float64, generator=torch.Generator().manual_seed(0), requires_grad=True)
    sliding, average = SlidingDpt(9, 4, 3, 6), EnsembleAverage(4)
    period = torch.full((1, 25), 5.317, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: sliding(x, sliding.initial_state(1))[0], signal)
    assert torch.autograd.gradcheck(lambda x, p: average(x, average.initial_state(1), p)[0], (signal, period))


def beat(phase):
    return np.sin(2 * np.pi * phase) + 0.5 * np.cos(4 * np.pi * phase)


def test_ensemble_average_equals_a_plain_loop_in_any_blocks():
    rng = np.random.default_rng(0)
    signal, period, frozen = rng.normal(size=200), rng.uniform(9, 12, 200), rng.random(200) < 0.2
    sums, weights, phase = np.zeros(8), np.zeros(8), 0.0
    for sample, samples, skip in zip(signal, period, frozen, strict=True):
        phase = (phase + 1 / samples) % 1
        if not skip:
            share = np.maximum(0, 1 - np.abs((np.arange(8) - 8 * phase + 4) % 8 - 4))
            sums, weights = sums * np.exp(-1 / samples / 3) + share * sample, weights * np.exp(-1 / samples / 3) + share
    module = EnsembleAverage(8, 3)
    state = module.initial_state(1)
    for part in (slice(0, 1), slice(1, 1), slice(1, 77), slice(77, None)):
        block, *others = (torch.from_numpy(values[None, part]) for values in (signal, period, frozen))
        mean, state = module(block, state, *others)
    np.testing.assert_allclose(mean[0], sums / weights)


def test_the_tracked_period_triggers_an_average_that_freezes_in_an_artefact_and_recovers(in_blocks):
    rng, time = np.random.default_rng(0), np.arange(8000)
    signal = beat(time / 37) + 0.7 * np.sin(2 * np.pi * time / 53) + 0.5 * rng.normal(size=8000)
    signal[5000:5300] += 30 * rng.normal(size=300)
    signal[6000:] *= 5
    signal, detector = torch.from_numpy(signal)[None], ArtefactDetector(80, 1280)
    frozen = torch.cat(in_blocks(detector, signal, detector.initial_state(1)), 1)
    assert frozen[0, 5003:5300].all()
    assert not frozen[0, 100:5000].any()
    assert not frozen[0, 7000:].any()
    sliding, average = SlidingDpt(800, 1, 25, 70), EnsembleAverage(32, 20)
    rows, _ = sliding(signal.where(~frozen, 0), sliding.initial_state(1))
    period = sliding.periods[rows.abs().argmax(-1)][:, 3000:5400].double()

    def error(mask):
        mean, _ = average(signal[:, 3001:5401], average.initial_state(1), period, mask)
        return np.std(mean[0].numpy() - beat(np.arange(32) / 32 + 3000 / 37))

    assert error(frozen[:, 3001:5401]) < 0.15
    assert error(None) > 1
