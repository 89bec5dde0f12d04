import numpy as np
import padasip
import pytest
import torch
from scipy.signal import lfilter

from rttraq import Comb, RlsCanceller


def scene(length, channels=2, seed=0):
    rng = np.random.default_rng(seed)
    reference = lfilter([1], [1, -0.7], rng.normal(size=length))
    leaks = np.stack([lfilter(rng.normal(size=6), [1], reference) for _ in range(channels)])
    own = 0.1 * rng.normal(size=leaks.shape)
    return torch.tensor(reference)[None], torch.tensor(leaks + own)[None], own


@pytest.mark.parametrize(("order", "forgetting"), [(50, 1.0), (50, 0.999), (8, 0.97)])
def test_equals_padasip(order, forgetting):
    reference, mixed, _ = scene(700)
    canceller = RlsCanceller(order, forgetting, 1e-5)
    error, _ = canceller(mixed, canceller.initial_state(1, 2), reference)
    taps = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(order - 1), reference[0].numpy()], order)
    for channel in range(2):
        peer = padasip.filters.FilterRLS(order, mu=forgetting, eps=1e-5, w="zeros")
        np.testing.assert_allclose(error[0, channel], peer.run(mixed[0, channel].numpy(), taps)[1], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_any_split_gives_the_same_and_a_gap_poisons_nothing(in_blocks, seed):
    reference, mixed, own = scene(1500, seed=seed)
    mixed[0, 0, 300], reference[0, 400] = torch.nan, torch.nan
    canceller = RlsCanceller(8, 0.99)
    whole, _ = canceller(mixed, canceller.initial_state(1, 2), reference)
    both = torch.cat([reference[:, None], mixed], 1)
    parts = in_blocks(lambda x, state: canceller(x[:, 1:], state, x[:, 0]), both, canceller.initial_state(1, 2), seed)
    torch.testing.assert_close(torch.cat(parts, -1), whole, atol=1e-6, rtol=0, equal_nan=True)
    assert whole.isnan().sum() == 3 and np.std(whole[0, :, 1200:].numpy() - own[:, 1200:]) < 0.04


def test_stays_stable_for_hours_on_a_narrow_reference_and_through_silence():
    time_s = torch.arange(3 * 3600 * 30, dtype=torch.float64) / 30
    reference = torch.sin(8 * time_s) * ((time_s < 3600) | (time_s > 7200))
    fetal = 0.1 * torch.sin(14.5 * time_s)
    canceller = RlsCanceller(50, 0.999)
    error, _ = canceller((2 * reference.roll(3) + fetal)[None, None], canceller.initial_state(1, 1), reference[None])
    assert error.abs().max() < 10 and (error[0, 0] - fetal)[-9000:].abs().max() < 0.005


def test_gradients_pass():
    reference, mixed, _ = scene(20, 1)
    canceller, comb = RlsCanceller(3, 0.99, 0.1), Comb(3, 8)
    period = torch.full((1, 20), 4.3, dtype=torch.float64, requires_grad=True)
    inputs = mixed.requires_grad_(), reference.requires_grad_()
    assert torch.autograd.gradcheck(lambda d, x: canceller(d, canceller.initial_state(1, 1), x)[0], inputs)
    assert torch.autograd.gradcheck(lambda x, s: comb(x, comb.initial_state(1), s)[0], (reference, period))


def test_a_comb_at_a_whole_period_is_the_plain_filter(in_blocks):
    signal, comb = torch.tensor(np.random.default_rng(0).normal(size=(2, 300))), Comb(4, 20)
    parts = in_blocks(lambda x, state: comb(x, state, torch.full_like(x, 13)), signal, comb.initial_state(2))
    plain = lfilter(np.kron(np.ones(4) / 4, np.eye(13)[0]), [1], signal)
    np.testing.assert_allclose(torch.cat(parts, -1)[:, 41:], plain[:, 41:], atol=1e-9)


def test_a_comb_follows_a_changing_rate():
    period = torch.linspace(60, 30, 3000, dtype=torch.float64)[None]
    wave, comb = torch.sin(2 * torch.pi * (1 / period).cumsum(-1)), Comb(8, 60)
    assert (comb(wave, comb.initial_state(1), period)[0] - wave).abs().max() < 0.01
