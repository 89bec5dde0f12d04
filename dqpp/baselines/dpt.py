"""The waveforms of the discrete period transform (DPT): an ensemble average that the transform's period triggers."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.baselines.classical import Classical
from dqpp.dsp.levels import strongest_first
from dqpp.dsp.sampling import Decimation, cycles_of, interpolate, lowpass
from dqpp.errors import InputError, require_choice, require_positive
from dqpp.separator import Problem
from rttraq import ArtefactDetector, EnsembleAverage, SlidingDpt

# Periods are whole samples, so the signal is interpolated until a beat has as many as in the paper: 140 bpm at 120 Hz.
_SAMPLES_A_PERIOD = 50
_POINTS = 32
_LOW_BAND = 0.7  # of a pulse's rate
_USUAL_CYCLES = 32  # over which the level is taken that an artefact stands above


@dataclass(frozen=True, kw_only=True)
class PeriodAverage(Classical):
    """From strong to weak, a source is the mean of its beats, whose period is ``argmax over s of |DPT(s)|``.

    The given rates only say which peak of the transform is whose.

    Args:
        buffer_cycles: The length of the transform's buffer, in periods of the source.
        search: How far from the given rate the peak is looked for, as a share of it.
        beats: A beat's weight in the mean falls by e over this many beats, before and after.
        freeze: The buffer and the mean stand still in artefacts. They always do in gaps.

    References:
        Bahr and Reuss, The discrete period domain transform.
    """

    buffer_cycles: float
    search: float
    beats: float
    freeze: bool

    def __post_init__(self) -> None:
        require_positive(self, "chunk_s", "buffer_cycles", "search", "beats")
        require_choice(self, "freeze", True, False)
        if self.buffer_cycles < 1 or not 0.02 <= self.search <= 0.5:
            raise InputError("Set method.buffer_cycles to 1 or more, and method.search to a share from 0.02 to 0.5.")

    def separate(self, work: Problem) -> Tensor:
        residual, sources, breathing = work.signal, torch.zeros_like(work.rates_hz), work.breathing
        for source in strongest_first(residual, cycles_of(work.rates_hz, work.fs)):
            given, passed = work.fs / work.rates_hz[source], residual
            if source != breathing:
                passed = residual - lowpass(residual, work.fs, _LOW_BAND * float(work.rates_hz[source].min()))
            usual, frozen = math.ceil(given.mean()), ~work.observed
            if self.freeze:
                detector = ArtefactDetector(usual, _USUAL_CYCLES * usual)
                frozen = detector(passed.where(work.observed, torch.nan), detector.initial_state(1))[0]
            period = self._period(passed, frozen, given)[None]
            back = self._sums(passed.flip(-1), period.flip(-1), frozen.flip(-1), usual).flip(-1)
            sums, weights = self._sums(passed, period, frozen, usual) + back
            sources[source] = sums / weights.clamp(min=1e-12)
            residual = residual - sources[source]
        return sources

    def _period(self, signal: Tensor, frozen: Tensor, given: Tensor) -> Tensor:
        """At each sample of ``(1, time)``, the period at the peak of the buffer that is centred there, in samples."""
        finer = Decimation(math.ceil(_SAMPLES_A_PERIOD / float(given.mean())))
        factor, given = finer.factor, finer.factor * given
        hop, reach = round(float(given.mean()) / 2), round(self.buffer_cycles * float(given.mean()) / 2)
        shortest, longest = int(given.min() / (1 + self.search)), math.ceil(given.max() / (1 - self.search))
        transform = SlidingDpt(2 * reach, hop, max(2, shortest), longest).to(signal.device)
        fine = F.pad(finer.up(signal, factor * len(given)), (0, reach + hop))
        held = F.pad(frozen.repeat_interleave(factor, -1), (0, reach + hop))
        magnitudes = transform(fine, transform.initial_state(1), held)[0][0].abs()
        centres = (hop * torch.arange(1, len(magnitudes) + 1).to(signal) - reach) / factor
        near = (given[centres.long().clamp(0, len(given) - 1), None] / transform.periods - 1).abs() <= self.search
        peaks = transform.periods[magnitudes.where(near, -1).argmax(-1)].to(signal) / factor
        return interpolate(torch.arange(len(given)).to(signal).clamp(centres[0], centres[-1]), centres, peaks)

    def _sums(self, signal: Tensor, period: Tensor, frozen: Tensor, block: int) -> Tensor:
        """At each sample, the weighted sum of the beats so far at its phase, and the weight. Shape ``(2, time)``."""
        average, memories = EnsembleAverage(_POINTS, self.beats), []
        state = average.initial_state(1)
        for piece, periods, held in zip(*(row.split(block, -1) for row in (signal, period, frozen)), strict=True):
            _, state = average(piece, state, periods, held)
            memories.append(torch.cat([state["sums"], state["weights"]]))
        place, memory = (1 / period[0]).cumsum(0) * _POINTS, torch.stack(memories, 1)
        blocks = torch.arange(len(place), device=place.device) // block
        before, after = (memory[:, blocks, (place.long() + step) % _POINTS] for step in (0, 1))
        return before.lerp(after, place.frac())
