"""An adaptive noise canceller by recursive least squares (RLS), and the comb filter that follows it."""

import math

import torch
from torch import Tensor, nn

from rttraq.streaming import State, joined, require, require_counts

_STEP = 64
_STEPS_AT_ONCE = 32
# The first estimate of the covariance fades no further than this share of the mean of its diagonal. That bounds the
# gain in directions that the reference never excites.
_FLOOR = 1e-13


class RlsCanceller(nn.Module):
    """Takes from each channel of ``(streams, channels, time)`` what a filter on the reference predicts of it.

    The output is the a priori error ``d[n] - w @ u[n]``, where w minimises ``sum over k < n of forgetting ** (n - k)
    (d[k] - w @ u[k]) ** 2``. It is computed for 64 samples at once, as the innovations that a Cholesky factor gives.
    The state holds the reference's covariance and not its inverse, so rounding cannot make it indefinite, and a silent
    reference cannot make it explode. A missing sample gives NaN, and counts as zero for the filter.

    Args:
        order: The filter's taps.
        forgetting: A sample's weight falls by this factor with each later one.
        covariance: The first estimate of the reference's variance.

    Example:
        >>> canceller, noise = RlsCanceller(order=2), torch.arange(99.0).sin()[None]
        >>> error, state = canceller(3 * noise[None], canceller.initial_state(streams=1, channels=1), noise)
        >>> error[..., 9:].abs().max().item() < 1e-3
        True

    References:
        Widrow et al. (1975), Adaptive noise cancelling, doi:10.1109/PROC.1975.10036.
    """

    def __init__(self, order: int = 50, forgetting: float = 0.9995, covariance: float = 1e-5) -> None:
        super().__init__()
        require_counts(order=order)
        require(0.9 <= forgetting <= 1, f"forgetting is {forgetting!r}. Set it from 0.9 to 1.")
        require(0 < covariance < math.inf, f"covariance is {covariance!r}. Set it to a number above 0.")
        self.order, self.forgetting, self.covariance = order, forgetting, covariance

    def initial_state(self, streams: int, channels: int) -> State:
        return {
            "count": torch.tensor(0),
            "reference": torch.zeros(streams, self.order - 1, dtype=torch.float64),
            "covariance": torch.zeros(streams, self.order, self.order, dtype=torch.float64),
            "cross": torch.zeros(streams, self.order, channels, dtype=torch.float64),
        }

    def forward(self, block: Tensor, state: State, reference: Tensor) -> tuple[Tensor, State]:
        """``reference`` has shape ``(streams, time)``."""
        if not block.shape[-1]:
            return block, state
        known = block.isfinite() & reference.isfinite()[:, None]
        both, history = joined(state["reference"], reference.double().nan_to_num(0, 0, 0))
        taps, wanted = both.unfold(-1, self.order, 1), block.double().where(known, 0).mT
        sums, errors, at_once = (state["covariance"].to(taps), state["cross"].to(taps)), [], _STEP * _STEPS_AT_ONCE
        count = int(state["count"])
        for inputs, targets in zip(taps.split(at_once, 1), wanted.split(at_once, 1), strict=True):
            whole = inputs.shape[1] // _STEP * _STEP
            for part in (slice(whole), slice(whole, None)):
                if size := min(_STEP, inputs[:, part].shape[1]):
                    steps = [values[:, part].unflatten(1, (-1, size)) for values in (inputs, targets)]
                    error, sums = self._advance(steps[0], steps[1], count, *sums)
                    count += inputs[:, part].shape[1]
                    errors.append(error.flatten(1, 2))
        output = torch.cat(errors, 1).mT.to(block).where(known, torch.nan)
        return output, {"count": torch.tensor(count), "reference": history, "covariance": sums[0], "cross": sums[1]}

    def _advance(
        self, taps: Tensor, wanted: Tensor, count: int, covariance: Tensor, cross: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """For ``(streams, steps, samples, ...)``, the errors, and the two sums after the last step."""
        size = taps.shape[2]
        gain = (self.forgetting ** -(torch.arange(1, size + 1).to(taps) / 2))[:, None]
        taps, wanted = taps * gain, wanted * gain
        sums = [torch.cat([covariance, cross], -1)]
        for change in (taps.mT @ torch.cat([taps, wanted], -1)).unbind(1):
            sums.append((sums[-1] + change) * self.forgetting**size)
        covariances, crosses = torch.stack(sums[:-1], 1).tensor_split([self.order], -1)
        level = (covariances.diagonal(dim1=-2, dim2=-1).mean(-1) + taps.square().mean(-1).sum(-1)).detach()
        first = self.covariance * self.forgetting ** (count + size * torch.arange(taps.shape[1]).to(taps))
        floor = first.maximum(_FLOOR * level + 1e-100)[..., None, None] * torch.eye(self.order).to(taps)
        factor = torch.linalg.cholesky(covariances + floor)
        solved = torch.linalg.solve_triangular(factor, torch.cat([taps.mT, crosses], -1), upper=False)
        white, weights = solved.tensor_split([size], -1)
        spread = torch.linalg.cholesky(white.mT @ white + torch.eye(size).to(taps))
        innovations = torch.linalg.solve_triangular(spread, wanted - white.mT @ weights, upper=False)
        covariance, cross = sums[-1].tensor_split([self.order], -1)
        return innovations * spread.diagonal(dim1=-2, dim2=-1)[..., None] / gain, (covariance, cross)


class Comb(nn.Module):
    """Keeps what repeats: the mean of ``(streams, time)`` now and at the same phase of the last ``teeth - 1`` beats.

    For a period T, ``y[n] = mean over k < teeth of x[n - k T]``. NaN and the time before the stream do not count.

    Args:
        teeth: Beats in the mean. The teeth narrow as it grows.
        longest: The longest period, in samples.

    Example:
        >>> comb = Comb(teeth=2, longest=2)
        >>> comb(torch.tensor([[0, 1.0, 0, 3]]), comb.initial_state(streams=1), torch.full((1, 4), 2))[0]
        tensor([[0., 1., 0., 2.]])

    References:
        Böttrich, Laqua and Husar, Estimating the shape of the fetal pulse curve for transabdominal pulse oximetry.
    """

    def __init__(self, teeth: int, longest: int) -> None:
        super().__init__()
        require_counts(teeth=teeth, longest=longest)
        self.teeth, self.longest = teeth, longest

    def initial_state(self, streams: int) -> State:
        length = (self.teeth - 1) * self.longest + 1
        return {
            "signal": torch.full((streams, length), torch.nan, dtype=torch.float64),
            "speed": torch.full((streams, length), 1 / self.longest, dtype=torch.float64),
        }

    def forward(self, block: Tensor, state: State, period: Tensor) -> tuple[Tensor, State]:
        """``period`` is in samples, and has the block's shape."""
        signal, history = joined(state["signal"], block.double())
        speed, speeds = joined(state["speed"], 1 / period.double().nan_to_num(self.longest).clamp(1, self.longest))
        cycles, values, known = speed.cumsum(-1), signal.nan_to_num(0), signal.isfinite()
        now = slice(signal.shape[-1] - block.shape[-1], None)
        total, count = values[:, now], known[:, now].double()
        for beats in range(1, self.teeth):
            after = torch.searchsorted(cycles.detach(), cycles[:, now].detach() - beats).clamp(min=1)
            share = (cycles.gather(-1, after) - cycles[:, now] + beats) / speed.gather(-1, after)
            usable = known.gather(-1, after) & known.gather(-1, after - 1)
            total = total + usable * torch.lerp(values.gather(-1, after), values.gather(-1, after - 1), share)
            count = count + usable
        output = (total / count.clamp(min=1)).where(count > 0, torch.nan)
        return output.to(block), {"signal": history, "speed": speeds}
