"""Rates have a gradient that tells how they would move."""

import pytest
import torch

import dqpp

FS, SECONDS = 40, 40
TRACKERS = ["joint", "rttraq", "rttraq_preprocessed", "dpt", "stft"]


@pytest.fixture(scope="module")
def signals(make_case):
    """A recording with a leading gap and a later one, and a direction to move it in: a slightly faster copy."""
    case = make_case("demo", f"duration_s={SECONDS}", f"fs={FS}")
    signal, time_s = torch.tensor(case.signal), torch.arange(SECONDS * FS).double() / FS
    signal[(time_s < 1.5) | ((time_s - 22).abs() < 1)] = torch.nan
    return signal[None, None], (torch.gradient(torch.tensor(case.signal))[0] * time_s)[None, None]


def late_rates(tracker, signal):
    return tracker(signal, tracker.initial_state(1, signal.shape[1]))[0].bpm[0, 1:, -8:].mean(-1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("name", TRACKERS)
def test_gradients_are_finite_and_not_zero_with_gaps(signals, name, channels, dtype):
    signal = torch.cat([signals[0], signals[0] + 0.1 * signals[1]][:channels], 1).to(dtype).requires_grad_()
    late_rates(dqpp.make_tracker(FS, tracker=name).to(dtype), signal).sum().backward()
    assert signal.grad.isfinite().all() and signal.grad.abs().sum() > 1e-3


@pytest.mark.parametrize("name", TRACKERS)
def test_the_gradient_equals_finite_differences_and_a_faster_signal_has_a_higher_rate(signals, name):
    tracker, (signal, faster) = dqpp.make_tracker(FS, tracker=name).double(), signals
    amount = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(late_rates(tracker, signal + amount * faster)[0], amount)
    above, below = (late_rates(tracker, signal + step * faster)[0] for step in (1e-7, -1e-7))
    assert slope == pytest.approx(float(above - below) / 2e-7, rel=0.02) and slope > 0
