import numpy as np
import pytest
import torch

from dqpp.deep_prior.inpainting import Canvas, Prior, interpolate_hidden
from dqpp.deep_prior.masks import footprint, visible_cells
from dqpp.dsp.levels import harmonic_levels
from dqpp.dsp.spectrogram import Stft


def test_interpolation_equals_numpys():
    rng = np.random.default_rng(0)
    cells, visible = rng.normal(size=(30, 12)) + 1j * rng.normal(size=(30, 12)), rng.random((30, 12)) < 0.3
    visible[0] = False
    found = interpolate_hidden(torch.from_numpy(cells), torch.from_numpy(visible))
    for row, values, known in zip(found.numpy(), cells, visible, strict=True):
        expected = np.interp(np.arange(12), np.flatnonzero(known), values[known]) if known.any() else 0
        np.testing.assert_allclose(row, expected, atol=1e-12)


def test_the_mask_covers_a_crossing_and_only_that():
    time = torch.arange(8000, dtype=torch.float64) / 20  # in the target's cycles
    other = 0.25 * time + 0.25 * time**2 / 400  # its second harmonic crosses the target at 200
    noise = 0.01 * torch.randn(8000, generator=torch.Generator().manual_seed(0))
    signal = torch.cos(2 * torch.pi * time) + 3 * torch.cos(4 * torch.pi * other) + noise
    levels = harmonic_levels(signal[None], other, 2)
    assert levels[0].tolist() == pytest.approx([0, 3], abs=0.1)
    stft = Stft(640, 160)
    visible = visible_cells(stft(signal)[:100], footprint(other, levels, stft, 100)[0])[32]
    assert not visible[22:29].any()
    assert visible[4:8].all()
    assert visible[43:47].all()


def hidden_wave(seed, bins=8, frames=48, noise=0.0):
    """All bins swell alike, and each is hidden for a stretch. The network's input is noise that knows nothing of it."""
    generator = torch.Generator().manual_seed(seed)
    truth = torch.sin(torch.arange(frames) / 5 + 2 * seed).expand(bins, frames)[..., None].double()
    weights = (torch.arange(frames) - 4 - 5 * torch.arange(bins)[:, None]).abs().gt(3).double()
    code = torch.randn(1, frames, 4, generator=generator).expand(bins, frames, 4)
    shown = truth + noise * torch.randn(truth.shape, generator=generator)
    return Canvas(lambda: code, shown.masked_fill(weights[..., None] == 0, 1e30), weights, lambda x: x), truth


def error_where_hidden(painted, canvas, truth):
    hidden = canvas.weights == 0
    return float((painted - truth)[hidden].square().mean() / truth[hidden].square().mean())


def test_networks_of_noise_fill_hidden_cells_that_they_never_saw_each_in_its_own_spectrogram():
    canvases, truths = zip(hidden_wave(0), hidden_wave(1, bins=6, frames=37), strict=True)
    painted = Prior().paint_all(canvases, torch.Generator().manual_seed(0))
    assert [cells.shape for cells in painted] == [truth.shape for truth in truths]
    assert max(map(error_where_hidden, painted, canvases, truths)) < 0.15


def test_withheld_cells_stop_a_network_before_it_learns_the_noise():
    canvas, truth = hidden_wave(0, noise=1.0)
    code = torch.randn(8, 48, 4, generator=torch.Generator().manual_seed(1))
    errors = []
    for withheld in (0, 0.25):
        prior = Prior(width=16, steps=150, withheld=withheld)
        painted = prior.paint(lambda: code, canvas.target, canvas.weights, torch.Generator().manual_seed(0))
        errors.append(float((painted - truth)[canvas.weights > 0].square().mean()))
    assert errors[1] < 0.7 * errors[0]
