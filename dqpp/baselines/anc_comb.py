"""An adaptive noise canceller (ANC) for the mother, and a comb filter for the fetus."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dqpp.dsp.levels import strongest_first
from dqpp.dsp.phase import lock_phase
from dqpp.dsp.prepared import prepare
from dqpp.dsp.sampling import cycles_of, lowpass
from dqpp.errors import InputError, require_choice, require_positive
from dqpp.separator import Estimate, Method, Problem, Progress
from dqpp.validation import notices
from rttraq import Comb, RlsCanceller

_LOW_BAND = 0.7  # tuned, as a share of a pulse's rate
_HARMONICS = 5
_PEAK_CYCLES = 16
_SEARCH = 0.25  # how far from the given rate's mean the spectrum is searched, as a share of it


@dataclass(frozen=True, kw_only=True)
class AncComb(Method):
    """Breathing is the low band, the strongest pulse what RLS predicts, and each other what its comb passes.

    From a reference u, RLS gives ``w @ u`` with ``w = argmin ‖x - w @ u‖²``. A comb gives ``mean of x(t - k T)``.

    Args:
        reference: The channel that holds the mother alone. With None, one is made from her rate.
        order: The canceller's taps.
        memory_s: A sample's weight in it falls by e in this time. None never forgets.
        covariance: Its first estimate of the reference's variance.
        rate: What the comb follows: ``given``, or ``spectrum`` for the one rate at the peak after cancelling.
        teeth: Beats that the comb reaches to each side, the present one included.

    References:
        Böttrich, Laqua and Husar, Estimating the shape of the fetal pulse curve for transabdominal pulse oximetry.
    """

    reference: str | None
    order: int
    memory_s: float | None
    covariance: float
    rate: str
    teeth: int

    def __post_init__(self) -> None:
        require_positive(self, "order", "covariance", "teeth")
        if self.memory_s is not None:
            require_positive(self, "memory_s")
        require_choice(self, "rate", "spectrum", "given")

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        ready = prepare(problem)
        work, residual, cycles = ready.work, ready.signal, ready.given
        fs, mean_hz, breathing = work.fs, work.rates_hz.mean(-1), work.breathing
        sources, rates_hz = residual.new_zeros(len(cycles), *residual.shape), problem.rates_hz.clone()
        pulses = [source for source in strongest_first(residual, cycles) if source != breathing]
        slow = lowpass(residual, fs, _LOW_BAND * float(mean_hz[pulses].min())) if pulses else residual
        residual = residual - slow
        if breathing is not None:
            sources[breathing] = slow
        if (channel := self._reference_channel(work)) is not None:
            # The pulse to cancel is the reference's, which given rates that are rough may not show as the strongest.
            peak_hz = float(torch.fft.rfft(residual[channel]).abs().argmax()) * fs / residual.shape[-1]
            pulses.sort(key=lambda source: abs(float(mean_hz[source]) - peak_hz))
        for place, source in enumerate(pulses):
            if place == 0:
                reference = _harmonics(work, residual, source) if channel is None else residual[channel]
                sources[source] = self._predicted(residual, reference, work.observed, fs)
                if channel is not None:
                    sources[source, channel] = reference
            else:
                rate_hz = work.rates_hz[source]
                if self.rate == "spectrum":
                    rates_hz[source] = spectral_rate(residual, fs, float(mean_hz[source]))
                    rate_hz = rates_hz[source, :: ready.decimation.factor]
                above = residual - lowpass(residual, fs, _LOW_BAND * float(rate_hz.min()))
                sources[source] = self._combed(above.where(work.observed, torch.nan), fs / rate_hz)
            residual = residual - sources[source]
        progress(1.0)
        return Estimate(sources=ready.restored(sources), rates_hz=rates_hz if self.rate == "spectrum" else None)

    def _reference_channel(self, work: Problem) -> int | None:
        if self.reference is None:
            return None
        folded = [name.casefold() for name in work.channels]
        if len(folded) == 1:
            raise InputError("A reference needs a second channel to cancel it in. Read both, with channels=[A,B].")
        if (name := str(self.reference).casefold()) not in folded:
            raise InputError(f"method.reference is no channel that was read. {notices.choices(name, work.channels)}")
        return folded.index(name)

    def _predicted(self, signal: Tensor, reference: Tensor, valid: Tensor, fs: float) -> Tensor:
        forgetting = 1.0 if self.memory_s is None else max(0.9, math.exp(-1 / (self.memory_s * fs)))
        canceller = RlsCanceller(self.order, forgetting, self.covariance)
        # The filter reaches as far ahead as back, and first learns on the opening stretch, so that it starts settled.
        ahead, opening = self.order // 2, 20 * self.order
        reference = torch.cat([reference[ahead:], reference.new_zeros(min(ahead, len(reference)))])[None]
        wanted, state = signal.where(valid, torch.nan)[None], canceller.initial_state(1, len(signal))
        _, learnt = canceller(wanted[..., :opening], state, reference[:, :opening])
        error, _ = canceller(wanted, learnt | {"reference": state["reference"]}, reference)
        return (signal - error[0]).nan_to_num(0)

    def _combed(self, signal: Tensor, period: Tensor) -> Tensor:
        """Forwards and backwards, so that the mean lies on both sides of each beat."""
        comb, periods = Comb(self.teeth, math.ceil(period.max())), period.expand_as(signal)
        once, _ = comb(signal, comb.initial_state(len(signal)), periods)
        twice, _ = comb(once.flip(-1), comb.initial_state(len(signal)), periods.flip(-1))
        return twice.flip(-1).nan_to_num(0)


def _harmonics(work: Problem, signal: Tensor, source: int) -> Tensor:
    """A reference where no channel is one: harmonics of the pulse's phase, locked to the recording."""
    cycles = lock_phase(signal, work.fs, cycles_of(work.rates_hz[source], work.fs), work.rates_known[source])
    orders = torch.arange(1, _HARMONICS + 1).to(cycles)[:, None]
    return (torch.cos(2 * math.pi * orders * cycles) / orders * (orders * work.rates_hz[source] < work.fs / 2)).sum(0)


def spectral_rate(signal: Tensor, fs: float, near_hz: float) -> float:
    """The mean rate near ``near_hz``, with all channels of ``(channels, time)`` counting alike.

    A rate that varies has no one peak in the whole spectrum, so this is the mean of the peaks of short ones.
    """
    window = min(signal.shape[-1], round(_PEAK_CYCLES * fs / near_hz))
    frames = signal.unfold(-1, window, max(1, window // 8)) * torch.hann_window(window).to(signal)
    hz = torch.fft.rfftfreq(16 * window, 1 / fs).to(signal)
    near = (hz - near_hz).abs() <= _SEARCH * near_hz
    power = torch.fft.rfft(frames, 16 * window)[..., near].abs().square()
    return float(hz[near][(power / power.mean((1, 2), keepdim=True).clamp(min=1e-300)).sum(0).argmax(-1)].mean())
