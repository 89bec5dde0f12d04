import numpy as np
import pytest
import torch

from rttraq import AcDc, BeerLambert, DarkSubtraction, LockIn, Oximeter, RatioOfRatios

EXTINCTION = np.array([[319.6, 3226.56], [446, 1115.88], [1058, 691.32]])


def test_ac_and_dc_are_the_last_windows_deviation_and_mean(in_blocks):
    light = 1e6 + torch.tensor(np.random.default_rng(0).normal(size=(2, 3, 200)))
    light[0, 0, 70] = torch.nan
    module = AcDc(30)
    parts = in_blocks(module, light, module.initial_state(2, 3))
    ac, dc = (torch.cat(column, -1)[..., 29:] for column in zip(*parts, strict=True))
    windows = light.unfold(-1, 30, 1).numpy()
    np.testing.assert_allclose(ac, np.nanstd(windows, -1), rtol=1e-7)
    np.testing.assert_allclose(dc, np.nanmean(windows, -1), rtol=1e-12)


@pytest.mark.parametrize("rows", [[1, 2], [0, 2], [0, 1, 2]])
def test_the_chain_gives_back_the_saturation_and_its_gradient(rows):
    pct = torch.tensor([20.0, 55.0, 98.0], dtype=torch.float64, requires_grad=True)
    oxy, deoxy = torch.tensor(EXTINCTION[rows]).T[..., None]
    depth = 1e-6 * (pct[:, None, None] / 100 * (oxy - deoxy) + deoxy)
    light = torch.tensor([3.0, 50.0, 7.0])[rows, None] * torch.exp(-depth * torch.sin(torch.arange(100) * np.pi / 10))
    (ac, dc), _ = AcDc(100)(light, AcDc(100).initial_state(3, len(rows)))
    found = BeerLambert(EXTINCTION[rows].tolist())(RatioOfRatios()(ac, dc))[:, -1]
    torch.testing.assert_close(found, pct, atol=0.01, rtol=0)
    torch.testing.assert_close(torch.autograd.grad(found.sum(), pct)[0], torch.ones(3).double(), atol=0.01, rtol=0)


def test_wavelengths_that_see_both_haemoglobins_alike_are_refused():
    with pytest.raises(ValueError, match="cannot tell the two haemoglobins apart"):
        BeerLambert([[1058, 691.32], [1214, 693.44]])


@pytest.mark.parametrize("fs", [8000, 7990.5])
def test_the_lock_in_recovers_faint_pulses_whatever_the_phase_and_stray_light(in_blocks, fs):
    time_s = torch.arange(round(2 * fs), dtype=torch.float64) / fs

    def envelopes(at_s):
        return torch.stack([1 + 1e-4 * torch.sin(15 * at_s), 5 + 1e-2 * torch.sin(8 * at_s)])

    carriers = torch.stack([torch.sin(2 * np.pi * 690 * time_s + 1), torch.cos(2 * np.pi * 940 * time_s)])
    signal = (envelopes(time_s) * carriers).sum(0) + 3 + torch.sin(2 * np.pi * 100 * time_s)
    module = LockIn(fs, [690, 940])
    found = torch.cat(in_blocks(module, signal[None], module.initial_state(1)), -1)[0]
    at_s = (torch.arange(1, found.shape[-1] + 1).double() * module.hop - len(module.kernel) // 2) / fs
    assert found[:, :20].isnan().all() and module.rate_hz == pytest.approx(80, abs=0.2)
    torch.testing.assert_close(found[:, 21:], envelopes(at_s)[:, 21:], atol=1e-5, rtol=0)


def test_a_lost_sample_blanks_only_the_rows_that_it_reaches():
    signal = torch.sin(2 * np.pi * 690 * torch.arange(8000.0) / 8000)[None]
    signal[0, 4050] = torch.nan
    module = LockIn(8000, [690])
    lost = module(signal, module.initial_state(1))[0][0, 0].isnan()
    assert lost[40:60].all() and not lost[21:40].any() and not lost[62:].any()


@pytest.mark.parametrize("carriers", [[690, 700], [10], [3990], []])
def test_carriers_that_cannot_be_told_apart_are_refused(carriers):
    with pytest.raises(ValueError, match="apart"):
        LockIn(8000, carriers)


def test_each_dark_channel_serves_its_own_detector():
    light, dark = torch.full((4, 3), 10.0), torch.tensor([[1.0], [2.0]]).expand(2, 3)
    assert DarkSubtraction()(light, dark)[:, 0].tolist() == [9, 9, 8, 8]


def scene(seconds=25):
    time_s = torch.arange(seconds * 40 + 1, dtype=torch.float64) / 40
    mother, fetus = (torch.sin(2 * np.pi * hz * time_s) for hz in (1.3, 2.2))
    ratios = torch.tensor([[0.7, 1], [1.2, 1]], dtype=torch.float64)[:, None, :, None]
    noise = torch.tensor(np.random.default_rng(0).normal(size=(2, 1, 2, len(time_s))))
    return torch.exp(-1e-2 * torch.tensor([[0.4], [1]]) * mother - 1e-3 * ratios * fetus + 2e-5 * noise)


def step(oximeter, block, state):
    before = max(0, (int(state["front.count"]) - 1) // 40)
    rows = torch.ones(len(block), max(0, (int(state["front.count"]) + block.shape[-1] - 1) // 40) - before)
    return oximeter(block, state, 132 * rows, rows, 78 * rows)


def test_the_oximeter_is_batched_and_the_same_for_any_split(in_blocks):
    light, oximeter = scene(), Oximeter(40, 4)
    light[0, 0, 0, 200] = torch.nan
    whole, _ = step(oximeter, light, oximeter.initial_state(2, 1, 2))
    parts = in_blocks(lambda block, state: step(oximeter, block, state), light, oximeter.initial_state(2, 1, 2))
    split = torch.cat([part.pulsation.ratios for part in parts], -1)
    torch.testing.assert_close(split[..., 5:], whole.pulsation.ratios[..., 5:], atol=1e-6, rtol=0)
    np.testing.assert_allclose(split[:, 0, -1], [0.7, 1.2], atol=0.02)
    assert np.corrcoef(whole.beat[0, -1], -np.cos(np.arange(48) * np.pi / 24))[0, 1] > 0.99


def test_the_oximeters_ratio_has_a_gradient():
    light, oximeter = scene(14)[:1], Oximeter(40, 4)

    def ratio(power):
        changed = light ** torch.stack([power, torch.ones_like(power)])[:, None]
        return step(oximeter, changed, oximeter.initial_state(1, 1, 2))[0].pulsation.ratios[0, 0, -1]

    power = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(ratio, power, atol=1e-4)


def test_the_memory_lengthens_only_for_a_faint_pulse_and_a_state_without_one_gains_it():
    light, oximeter = scene(50)[:1].repeat(2, 1, 1, 1), Oximeter(40, 4)
    light[1] *= torch.exp(2e-3 * torch.tensor(np.random.default_rng(2).normal(size=light.shape[1:])))
    added = "memory_s", "steering.moments", "steering.prior", "format_version"
    old = {key: value for key, value in oximeter.initial_state(2, 1, 2).items() if key not in added}
    readings, state = step(oximeter, light, old)
    assert state["memory_s"][0] == 4 and state["memory_s"][1] > 8 and state["format_version"] == 3
    assert readings.pulsation.ratios[1, 0, 30:].diff().abs().mean() < 0.02
    with pytest.raises(ValueError, match="format version 4"):
        step(oximeter, light, state | {"format_version": torch.tensor(4)})


def shaken(detectors):
    """The scene's first stream on a probe that shakes, and its accelerometer. The far detectors hold the fetus."""
    light, rng = scene(45)[0, 0], np.random.default_rng(1)
    time_s = torch.arange(light.shape[-1], dtype=torch.float64) / 40
    fetus = 1e-3 * torch.tensor([[0.7], [1]]) * torch.sin(2 * np.pi * 2.2 * time_s)
    shake = sum(torch.sin(2 * np.pi * (hz * time_s + rng.random())) for hz in rng.uniform(1.7, 3.2, 30)) / 4
    share, noise = torch.tensor([[0.01, 0.2, 1], [1e-5, 4e-5, 2e-4]])[:, -detectors:, None, None]
    white = noise * torch.tensor(rng.normal(size=(detectors, *light.shape)))
    return (light * torch.exp((1 - share) * fetus + 5e-3 * shake + white))[None], (1 + 0.2 * shake)[None, None]


@pytest.mark.parametrize(("detectors", "axes"), [(3, 0), (1, 1)])
def test_near_detectors_or_an_accelerometer_cancel_motion_and_keep_the_ratio(in_blocks, detectors, axes):
    (light, motion), oximeter = shaken(detectors), Oximeter(40, 4)

    def add(block, state):
        before, after = (max(0, (int(state["front.count"]) + more - 1) // 40) for more in (0, block.shape[-1]))
        light, rows = block[:, : 2 * detectors].unflatten(1, (detectors, 2)), torch.ones(1, after - before)
        return oximeter(light, state, 132 * rows, rows, 78 * rows, block[:, 2 * detectors :])

    both, start = torch.cat([light.flatten(1, 2), motion[:, :axes]], 1), oximeter.initial_state(1, detectors, 2, axes)
    whole, alone = add(both, start)[0], step(oximeter, shaken(1)[0], oximeter.initial_state(1, 1, 2))[0]
    errors = [abs(float(readings.pulsation.ratios[0, 0, -1]) - 0.7) for readings in (whole, alone)]
    assert errors[0] < 0.07 and errors[1] > 0.15
    assert abs(30 + whole.spectrum[0, -1].argmax() - 132) <= 2
    split = torch.cat([part.pulsation.ratios for part in in_blocks(add, both, start, cuts=3)], -1)
    torch.testing.assert_close(split[..., 8:], whole.pulsation.ratios[..., 8:], atol=1e-6, rtol=0)


def test_a_dead_detector_is_as_good_as_none():
    light, oximeter = shaken(3)[0], Oximeter(40, 4)
    light[:, 1] = torch.nan
    dead, none = (
        step(oximeter, part, oximeter.initial_state(1, part.shape[1], 2))[0] for part in (light, light[:, ::2])
    )
    torch.testing.assert_close(dead.pulsation.ratios[..., 5:], none.pulsation.ratios[..., 5:], atol=0.01, rtol=0)
