"""From all channels' features to a few numbers a step: their lasting means, and two signs of a change in saturation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from dqpp.oximetry.tissue.prior import MOTHER_PCT, Belief, Geometry, prior_for
from dqpp.recording import Floats

STEP_S = 4

ANATOMY_S, DRIFT_S = 1200.0, 60.0
"""How long the light's means are remembered for, and how long its drift keeps a direction."""

_RENEW_STEPS = 5  # live, the belief is renewed so often, once as many have passed
# All of these are assumptions. Four numbers are errors as for `Geometry.shared`.
_LEAK = 0.0015, 0.005, 0, 0.003  # the share of the mother's pulse that is taken for the fetus's
_UNSTEADY = 0.04, 0, 0, 0  # of the fetal pulse in a step
_DRIFT, _JOLT = (1, 30, 1.5, 0), 0.1  # of the levels, in units that are learnt; and the colour of a detector's contact
_BLOOD, _OXYGEN_PCT = 180.0, 100.0  # in those units: the mother's blood over its pulse, and that times her saturation
_USUAL_DRIFT, _JUMP = 1e-4, 4.0  # that unit in a second, and how many times the usual change is a jump
_CLEAR = 3.0  # standard errors, from which a detector's fetal pulse is read


class Step(NamedTuple):
    """What `STEP_S` seconds say. Both signs are in points from an arbitrary zero, times a gain.

    Attributes:
        belief: From the light's means over many minutes.
        ratio: The fetal pulses' ratios of ratios, pooled over the detectors.
        ratio_variance: Infinite where there is none.
        level: The levels, along the pattern in which the fetus moves them.
        level_variance: Of its quick ripple. Infinite where there is none.
        drift: The variance of its slower wandering.
        jolt: What a change of contact has added to that in this step.
        jump: The variance of a lasting change in this step, such as a gain's.
    """

    belief: Belief
    ratio: float
    ratio_variance: float
    level: float
    level_variance: float
    drift: float
    jolt: float
    jump: float


class Changes:
    """Turns the steps' mean features into `Step`. One serves one recording, or one stream's blocks."""

    def __init__(self, geometry: Geometry, causal: bool) -> None:
        self.geometry, self.causal, self.prior = geometry, causal, prior_for(geometry)
        self.slopes, self.detectors = self.prior.slopes, np.unique(geometry.shared((0, 1, 0, 0)), axis=0).T
        self.memories: dict[str, Floats] = {}
        self.last_level, self.pulse = np.full(len(self.slopes), np.nan), np.zeros(len(self.slopes))
        self.ratio, self.level, self.count = 0.0, 0.0, 0
        self.belief: Belief

    def __call__(self, level: Floats, size: Floats, strong: Floats, scatter: Floats) -> list[Step]:
        """All have shape ``(steps, channels)``, but the covariance of ``size``, which has the channels twice."""
        maternal = self._mean("maternal", np.log(np.where(strong > 0, strong, np.nan)))
        mother, level = np.nan_to_num(np.exp(maternal)), level + 0 * self._by_detector(level)
        # A detector's wavelengths get the same weight, so that their ratio stays true.
        weights = np.nan_to_num(1 / self._by_detector(scatter.diagonal(0, 1, 2) + 0 * size + 1e-30))
        scatter, size = np.nan_to_num(scatter), np.where(weights > 0, size, np.nan)
        total = self._faded("weights", weights) + 1e-100
        pulse = self._faded("pulse", weights * np.nan_to_num(size)) / total
        error = self._faded("error", _outer(weights) * scatter, ANATOMY_S / 2) / _outer(total)
        error = error + self.geometry.shared(_LEAK) * _outer(mother)
        clear = self._by_detector(pulse / np.sqrt(error.diagonal(0, 1, 2) + 1e-30)) > _CLEAR
        fetal = np.where(clear & (pulse > 0), pulse, np.nan)
        beliefs = self._beliefs(np.c_[np.log(fetal), maternal, self._mean("level", level)], error / _outer(fetal))
        levels, steps = self._levels(level, np.stack([belief.level_slopes for belief in beliefs]), mother), []
        for step, pulse in enumerate(np.nan_to_num(fetal)):
            self.ratio += self._change(fetal[step], error[step], self.pulse)[0]
            change, variance = self._change(size[step], scatter[step], pulse)
            steps.append(Step(beliefs[step], self.ratio + change, variance, *levels[step]))
            self.pulse = pulse
        return steps

    def _beliefs(self, readings: Floats, noise: Floats) -> list[Belief]:
        """For each step. If not causal, all share that of the whole recording."""
        noise, beliefs = np.pad(noise, ((0, 0), *[(0, 2 * len(self.slopes))] * 2)), []
        if not self.causal:
            return [self.prior.given(known_mean(readings)[0], np.nan_to_num(known_mean(noise)[0]))] * len(readings)
        for reading, covariance in zip(readings, np.nan_to_num(noise), strict=True):
            if self.count < _RENEW_STEPS or not self.count % _RENEW_STEPS:
                self.belief = self.prior.given(reading, covariance)
            beliefs.append(self.belief)
            self.count += 1
        return beliefs

    def _change(self, size: Floats, covariance: Floats, pulse: Floats) -> tuple[float, float]:
        """How many points the ratios of ``size`` lie from those of ``pulse``, by generalised least squares."""
        if not (seen := np.isfinite(size) & (pulse > 0)).any():
            return 0.0, math.inf
        covariance = (covariance + self.geometry.shared(_UNSTEADY) * np.outer(pulse, pulse))[seen][:, seen]
        design = np.c_[self.slopes, self.detectors[:, seen @ self.detectors > 0]][seen] * pulse[seen, None]
        weighted = np.linalg.solve(covariance, design)
        information, score = design.T @ weighted, size[seen] @ weighted
        # The pulse swells and fades, which changes no ratio.
        swell = score[1:].sum() / information[1:, 1:].sum()
        inverse = np.linalg.inv(information)[0]
        return (inverse @ score / swell, inverse[0] / swell**2) if swell > 0.1 else (0.0, math.inf)

    def _levels(self, level: Floats, patterns: Floats, mother: Floats) -> Floats:
        """The last five columns of `Step`. Changes that no fetus can make tell how restless the light is.

        The steps' changes are added up, so that a detector may drop out or return.
        """
        geometry, changes = self.geometry, np.diff(np.r_[self.last_level[None], level], axis=0)
        self.last_level, missing, changes = level[-1], np.isnan(changes), np.nan_to_num(changes)
        oxygen = _OXYGEN_PCT * mother * geometry.by_point(MOTHER_PCT)
        drifts = geometry.shared(_DRIFT) + _BLOOD**2 * (_outer(mother) + _outer(oxygen))
        precision = np.linalg.inv(drifts + 1e12 * missing[:, None] * np.eye(len(self.slopes)))
        weights = (precision @ patterns[..., None])[..., 0]
        unit = np.where(missing.all(1), 0, 1 / (weights * patterns).sum(1))
        moves = (weights * changes).sum(1) * unit
        freedom = (~missing).sum(1) * (1 - 1 / len(geometry.wavelengths_nm)) - 1

        def power(changes: Floats) -> Floats:
            squares = (changes[:, None] @ precision @ changes[..., None])[:, 0, 0]
            return np.asarray((squares + (_USUAL_DRIFT * STEP_S) ** 2) / (freedom.clip(0) + 1))

        rest = changes - moves[:, None] * patterns
        now = power(rest)
        ripple = np.exp(self._mean("ripple", np.log(now), DRIFT_S))
        jump = (now - _JUMP**2 * ripple).clip(0)
        drift = self._mean("drift", power(self._mean("rest", rest * (jump == 0)[:, None], DRIFT_S / 4)), 4 * DRIFT_S)
        jolt = ((_JOLT * self._by_detector(changes) * weights) ** 2).sum(1) * unit
        totals = self.level + np.cumsum(moves)
        self.level, variances = totals[-1], np.c_[drift * (DRIFT_S / STEP_S) ** 2, jolt, jump * freedom.clip(1)]
        return np.c_[totals, np.where(unit > 0, ripple * unit, np.inf), variances * unit[:, None]]

    def _by_detector(self, values: Floats) -> Floats:
        """Each channel's detector's mean, which is NaN if one of its channels is."""
        wavelengths = len(self.geometry.wavelengths_nm)
        return np.asarray(values.reshape(len(values), -1, wavelengths).mean(-1).repeat(wavelengths, -1))

    def _mean(self, name: str, values: Floats, memory_s: float = ANATOMY_S) -> Floats:
        total, count = self._faded(name, np.stack([np.nan_to_num(values), np.isfinite(values)], -1), memory_s).T
        return np.asarray((total / np.where(count > 1e-9, count, np.nan)).T)

    def _faded(self, name: str, values: Floats, memory_s: float = ANATOMY_S) -> Floats:
        """Fading sums over the steps so far, or if not causal over those to both sides."""
        keep, before = math.exp(-STEP_S / memory_s), self.memories.get(name, 0 * values[:1])
        sums, self.memories[name] = signal.lfilter([1], [1, -keep], values, 0, before)
        return np.asarray(sums if self.causal else sums + signal.lfilter([0, keep], [1, -keep], values[::-1], 0)[::-1])


def known_mean(values: Floats, starts: Sequence[int] = (0,)) -> Floats:
    """Over the rows from each start to the next, without NaN. It is NaN where there is nothing else."""
    total, count = (np.add.reduceat(part, starts, dtype=float) for part in (np.nan_to_num(values), ~np.isnan(values)))
    return np.asarray(total / np.where(count, count, np.nan))


def _outer(values: Floats) -> Floats:
    return values[:, :, None] * values[:, None]
