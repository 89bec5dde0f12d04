"""All that explains one chunk: the joint fit of the strong sources, a beam for each faint one, and motion."""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dqpp.dsp.levels import harmonic_levels
from dqpp.dsp.phase import lock_phase
from dqpp.dsp.sampling import baseline
from dqpp.harmonic.beam import Beam
from dqpp.harmonic.covariance import Tiling
from dqpp.harmonic.fit import JointFit
from dqpp.harmonic.presence import is_present
from dqpp.harmonic.rate_correction import correct_rates
from dqpp.harmonic.references import explained_by
from dqpp.recording import Floats
from dqpp.separator import Problem
from rttraq.joint.steering import depth_prior

_BREATH_HARMONICS = 5
# Tuned. To cancel anything, a beam gives up one channel's worth of signal. So few channels must share this much noise.
_FEW_CHANNELS, _WORTH_A_BEAM_DB = 3, 16.0
_CLEAR_SHARE = 0.6  # tuned


class Model:
    """Each part is fitted in turn to what the others leave.

    Breathing and the strongest pulse differ from channel to channel, and are clear in each, so they are a `JointFit` of
    all channels. A weaker pulse is a `Beam`. It joins that fit instead, which is better where two rates cross, if it is
    clear in some channel, or if the channels are few and share little noise.

    Args:
        work: The chunk, with its sources from strong to weak.
        steady: Its signal without drift, shape ``(channels, time)``.
        harmonics: The most that a pulse has.
        shape_s: Seconds between the knots of a beat's shape.
    """

    def __init__(self, work: Problem, steady: Tensor, harmonics: int, shape_s: float) -> None:
        self.work, self.signal, self.valid = work, steady.numpy(), work.observed.double().numpy()
        mean_hz, self.breathing = work.rates_hz.mean(-1), work.breathing
        self.harmonics, self.slowest_hz = harmonics, float(mean_hz.min())
        self.beat = max(2, round(work.fs / float(mean_hz.max())))
        self.spacing = max(shape_s * work.fs, self.beat)
        self.pulses = [source for source in range(len(mean_hz)) if source != self.breathing]
        self.beams: dict[int, Beam] = {}
        self.count, self.moved = 0, np.zeros_like(self.signal)
        self.motion = None if work.motion is None else work.motion - baseline(work.motion, work.fs, self.slowest_hz)
        self._cancel_motion(self.signal * self.valid)
        self.joint = JointFit(self.signal - self.moved, self.valid, self.beat, self.spacing, work.seed)

    @property
    def residual(self) -> Floats:
        """What no part explains, shape ``(channels, time)``, zero in gaps."""
        return np.asarray((self.signal - self.moved - self.joint.waves.sum(0) - self._faint()) * self.valid)

    @property
    def cycles(self) -> Floats:
        """The refined phases, shape ``(sources, time)``."""
        return np.stack(self._in_order(self.joint.cycles, [beam.fit.cycles[0] for beam in self.beams.values()]))

    def add(self, given: Tensor) -> None:
        """Bring in the next source, with the phase that its rates imply."""
        source, self.count = self.count, self.count + 1
        beam = None
        if len(self.signal) > 1 and source in self.pulses[1:] and not _is_clear(self.residual, given):
            strong, start = self.joint.waves[self.pulses[0]], partial(self._fit_alone, source, given)
            depth = depth_prior(self.work.distances_cm, len(strong)).numpy()
            beam = Beam(self.residual, self.valid, given.numpy(), strong, depth, self.spacing, start)
            if len(self.signal) > _FEW_CHANNELS or beam.shared_db(self.residual) > _WORTH_A_BEAM_DB:
                self.beams[source] = beam
                return
        self.joint.signal = self.signal - self.moved - self._faint()
        self._join(self.joint, source, given, None if beam is None else beam.fit.signal)
        self.joint.sweep()
        self._cancel_motion(self.residual + self.moved * self.valid)

    def sweep(self, *, new_baseline: bool) -> None:
        """Improve every part once. The first baseline was filtered from the sources too, and took a little of them."""
        if new_baseline:
            explained = torch.from_numpy((self.joint.waves.sum(0) + self._faint()) * self.valid)
            drift = baseline(self.work.signal - explained, self.work.fs, self.slowest_hz)
            self.signal = (self.work.signal - drift).numpy()
        self.joint.signal = self.signal - self.moved - self._faint()
        self.joint.sweep()
        self._cancel_motion(self.residual + self.moved * self.valid)
        for beam in self.beams.values():
            beam.sweep(self.residual)

    def posterior(self) -> tuple[Floats, Floats]:
        """The sources' expected value and their variance, each of shape ``(sources, channels, time)``."""
        strong, faint = self.joint.posterior(), [beam.posterior() for beam in self.beams.values()]
        means, variances = (np.stack(self._in_order(strong[n], [pair[n] for pair in faint])) for n in (0, 1))
        return means, variances

    def present(self) -> NDArray[np.bool_]:
        """Which sources are really there, shape ``(sources,)``."""
        white = self._in_order(self.joint.whitened(), [beam.fit.whitened()[0] for beam in self.beams.values()])
        cycles, coherence = self.cycles, {source: beam.coherence for source, beam in self.beams.items()}
        return np.array([is_present(white[n], cycles[n], cycles[:n], coherence.get(n)) for n in range(self.count)])

    def _faint(self) -> Floats | int:
        return sum(beam.wave for beam in self.beams.values())

    def _in_order(self, strong: Floats, faint: list[Floats]) -> list[Floats]:
        from_joint, from_beams = iter(strong), iter(faint)
        return [next(from_beams if source in self.beams else from_joint) for source in range(self.count)]

    def _cancel_motion(self, residual: Floats) -> None:
        if self.motion is not None:
            speeds = (self.work.rates_hz[self.pulses or [0]] / self.work.fs).numpy()
            tiling = Tiling(speeds[speeds.mean(-1).argmin()], self.valid)
            self.moved = explained_by(self.motion.numpy(), residual, self.moved * self.valid, tiling)

    def _fit_alone(self, source: int, given: Tensor, beam: Floats) -> JointFit:
        fit = JointFit(beam, self.valid.max(0, keepdims=True), self.beat, self.spacing, self.work.seed)
        self._join(fit, source, given, None)
        return fit

    def _join(self, fit: JointFit, source: int, given: Tensor, beam: Floats | None) -> None:
        """Add a source to a fit, with its phase locked to a beam, or else to what the fit leaves."""
        rest = torch.from_numpy(fit.residual if beam is None else beam)
        fs, known = self.work.fs, self.work.rates_known[source]
        cycles = correct_rates(rest, fs, given, is_pulse=source != self.breathing)
        harmonics = min(self.harmonics, _BREATH_HARMONICS) if source == self.breathing else self.harmonics
        fit.add(cycles.numpy(), lock_phase(rest, fs, cycles, known).numpy(), known.numpy(), harmonics)


def _is_clear(residual: Floats, cycles: Tensor) -> bool:
    """Whether a source is most of what is left in some channel."""
    power = harmonic_levels(torch.from_numpy(residual), cycles, 3).square().sum(-1).numpy() / 2
    return bool((power > _CLEAR_SHARE * residual.var(-1)).any())
