"""The fetal saturation from all channels' features and from blood draws, by a bank of Kalman filters."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from dqpp.oximetry.tissue.changes import ANATOMY_S, DRIFT_S, STEP_S, Changes, Step, known_mean
from dqpp.oximetry.tissue.prior import MIDDLE_PCT, Belief, Geometry
from dqpp.recording import Floats
from rttraq.pulsation import Features
from synth.probe import DRAW_ERROR_PCT

# All of these are assumptions. The hypotheses are every combination of two gains, as in `Belief`, and a pace.
_RATIO_GAINS, _LEVEL_GAINS = np.array([-0.1, 0.1, 0.3, 0.5, 0.7, 1]), np.r_[1e-3, np.exp(0.25 * np.arange(-4, 5))]
_PACES = np.array([0.02, 0.08, 0.28])  # RMS, in points a second under the usual gains
_PACE_SHARES = np.array([0.3, 0.4, 0.3])
_USUAL_RATIO_GAIN = 0.5
_OTHER_GAINS = 1e-3  # the chance of any gains, whatever the belief says. Levels that stand still are among them.
_TREND_S = 80.0  # how long a trend in the saturation lasts
_SWITCH_S = 20 * 3600.0, 20 * 3600.0, 300.0  # how long each part of a hypothesis holds
_SHIFT_PCT = 4.0  # how far an hour's movements of the probe and the fetus shift either sign
_UNKNOWN_PCT, _OUTLIER = 100.0, 3.0
_LEAST_VARIANCE = 1e-6  # or light that stands still would leave the smoother a singular covariance
_LIVE_LAG_S = 6.0  # of the live oximeter's pulses
# The state. Its mean is over the steps that the belief is about.
_SATURATION, _TREND, _MEAN, _RATIO_OFFSET, _LEVEL_OFFSET, _DRIFT, _DRIFT_TREND = np.eye(7)


class Posterior(NamedTuple):
    """A row a second.

    Attributes:
        pct: The saturation's mean.
        error: Its standard deviation, over the anatomies, the model's errors and the noise.
        fit: From 0 to 1, how well the light fits any assumed abdomen.
    """

    pct: Floats
    error: Floats
    fit: Floats


class _Filtered(NamedTuple):
    """For each hypothesis after a step. ``transition`` and ``added`` led to it, and ``likelihood`` is its own."""

    state: Floats
    covariance: Floats
    weights: Floats
    likelihood: Floats
    transition: Floats
    added: Floats


class TissueFilter:
    """Follows the saturation s in steps of `STEP_S`. One filter serves one recording, or if causal one stream.

    With the `Step`'s ``ratio = g s + offset`` and ``level = k s + offset + drift``, the anatomy enters only as offsets
    and two gains. For fixed gains that is linear, so each pair on a grid has a Kalman filter, and changes keep their
    size. The `Belief` is about the gains and the mean of s. Its errors are the same at every step, so it is applied
    once, to the result, and never fed back.

    References:
        Magill 1965, Optimal adaptive estimation of sampled stochastic processes, doi:10.1109/TAC.1965.1098191.
    """

    def __init__(self, geometry: Geometry, causal: bool) -> None:
        self.geometry, self.causal, self.changes, self.count = geometry, causal, Changes(geometry, causal), 0.0
        ratio_gain, level_gain, pace = np.stack(np.meshgrid(_RATIO_GAINS, _LEVEL_GAINS, _PACES, indexing="ij"))[
            ..., None
        ]
        # A pace is that of what is seen. Else a calm hour would be evidence of small gains, and changes overshoot.
        pace = pace / np.where(level_gain > _LEVEL_GAINS[0], level_gain, np.abs(ratio_gain / _USUAL_RATIO_GAIN))
        self.ratio = ratio_gain * (_SATURATION - causal * _LIVE_LAG_S * _TREND) + _RATIO_OFFSET
        self.level = level_gain * _SATURATION + _LEVEL_OFFSET + _DRIFT
        rates = np.outer(_SATURATION - _TREND / _TREND_S, _TREND) + np.outer(_DRIFT, _DRIFT_TREND) / DRIFT_S
        self.transition = linalg.expm(STEP_S * (rates - np.outer(_DRIFT_TREND, _DRIFT + 2 * _DRIFT_TREND) / DRIFT_S))
        self.added = 2 * STEP_S / _TREND_S * pace**2 * _TREND + _LEAST_VARIANCE
        self.added += _SHIFT_PCT**2 * STEP_S / 3600 * (_RATIO_OFFSET / 2 + _LEVEL_OFFSET)
        first = pace**2 * _TREND + _UNKNOWN_PCT**2 * (_SATURATION + 100 * (_RATIO_OFFSET + _LEVEL_OFFSET))
        weights = np.ones(pace.shape[:-1]) * _PACE_SHARES
        state = 0 * first + MIDDLE_PCT * _SATURATION
        self.last = _Filtered(state, first[..., None] * np.eye(len(rates)), weights, weights, rates, first)
        channels = len(self.changes.slopes)
        self.pending, self.latest = np.empty((0, channels * (3 + channels) + 1)), np.array([[np.nan], [np.nan], [1]])

    def __call__(self, features: Features, draws_pct: Floats) -> Posterior:
        """``draws_pct`` is NaN where there is no draw. If causal, a row gets what was known by then."""
        table = np.vstack([*(part.cpu().numpy().reshape(-1, len(draws_pct)) for part in features), draws_pct]).T
        rows, table = len(self.pending) + np.arange(len(table)), np.r_[self.pending, table]
        if self.causal:
            table, self.pending = np.split(table, [len(table) // STEP_S * STEP_S])
            columns = np.c_[self.latest, self._results(table)] if len(table) else self.latest
            self.latest = columns[:, -1:]
            return Posterior(*columns[:, (rows + 1) // STEP_S])
        middles = np.arange(0, len(table), STEP_S) + (STEP_S - 1) / 2
        return Posterior(*(np.interp(rows, middles, column) for column in self._results(table)))

    def _results(self, table: Floats) -> Floats:
        """The columns of `Posterior`, for each step."""
        means, channels = known_mean(table, range(0, len(table), STEP_S)), len(self.changes.slopes)
        level, size, strong, scatter, draws_pct = np.split(means, [channels, 2 * channels, 3 * channels, -1], 1)
        steps = self.changes(level, size, strong, scatter.reshape(-1, channels, channels) / STEP_S)
        history = map(self._advance, steps, self.geometry.straightened(draws_pct[:, 0]))
        if self.causal:
            results = [_mixed(_believed(filtered, step.belief)) for filtered, step in zip(history, steps, strict=True)]
        else:
            results = _smoothed(list(history), steps[-1].belief)
        mean, error = np.transpose(results)
        low, pct, high = self.geometry.straightened(mean + np.array([[-1], [0], [1]]) * error, back=True)
        return np.stack([pct, (high - low) / 2, [step.belief.fit for step in steps]])

    def _advance(self, step: Step, draw: float) -> _Filtered:
        share = 1.0 if not self.count else 4 * STEP_S / DRIFT_S
        added = self.added + step.drift * share * (_DRIFT_TREND + (not self.count) * _DRIFT) + step.jolt * _DRIFT
        added += (step.jump + step.drift * STEP_S / ANATOMY_S) * _LEVEL_OFFSET
        self.count = 1 + self.count * (1 - self.causal * STEP_S / ANATOMY_S)
        transition = self.transition + np.outer(_MEAN, _SATURATION - _MEAN) / self.count
        state, covariance = _predicted(self.last, transition, added)
        evidence, ratio_variance = np.zeros_like(self.last.weights), step.ratio_variance
        if ratio_variance < np.inf:  # a ratio that surprises every hypothesis is an artefact
            spread = (self.ratio * (covariance @ self.ratio[..., None])[..., 0]).sum(-1) + ratio_variance
            ratio_variance *= (
                max(1, np.min((step.ratio - (self.ratio * state).sum(-1)) ** 2 / spread) / _OUTLIER**2) ** 2
            )
        seen = (self.ratio, step.ratio, ratio_variance), (self.level, step.level, step.level_variance)
        for slopes, value, noise in (*seen, (_SATURATION, draw, DRAW_ERROR_PCT**2)):
            if np.isfinite(value + noise):
                state, covariance, likelihood = _updated(state, covariance, slopes, value, noise)
                evidence += likelihood
        likelihood = np.exp(evidence - evidence.max()) + 1e-100
        weights = _switched(self.last.weights) * likelihood
        self.last = _Filtered(state, covariance, weights / weights.sum(), likelihood, transition, added)
        return self.last


def _believed(filtered: _Filtered, belief: Belief) -> _Filtered:
    """With what steady light says of the anatomy."""
    state, covariance, evidence = _updated(filtered.state, filtered.covariance, _MEAN, *belief.saturation)
    ratio = special.softmax(-0.5 * (_RATIO_GAINS - belief.ratio_gain[0]) ** 2 / (belief.ratio_gain[1] + 0.1**2))
    level = special.softmax(-0.5 * np.log(_LEVEL_GAINS) ** 2 / (belief.level_variance + 0.1**2))
    chances = np.outer(ratio, level)[..., None] + _OTHER_GAINS / (len(ratio) * len(level))
    weights = filtered.weights * chances * np.exp(evidence - evidence.max())
    return filtered._replace(state=state, covariance=covariance, weights=weights, likelihood=weights / filtered.weights)


def _smoothed(history: list[_Filtered], belief: Belief) -> list[tuple[float, float]]:
    """Rauch, Tung and Striebel's smoother for the states, and the backward algorithm for the weights."""
    after = _believed(history[-1], belief)
    results, later = [_mixed(after)], after.likelihood * _PACE_SHARES
    for now, step in zip(history[-2::-1], history[:0:-1], strict=True):
        state, covariance = _predicted(now, step.transition, step.added)
        gain = np.linalg.solve(covariance, step.transition @ now.covariance).mT
        later = _switched(later * step.likelihood / (later * step.likelihood).sum())
        after = now._replace(
            state=now.state + (gain @ (after.state - state)[..., None])[..., 0],
            covariance=now.covariance + gain @ (after.covariance - covariance) @ gain.mT,
            weights=now.weights * later / _PACE_SHARES,
        )
        results.append(_mixed(after))
    return results[::-1]


def _mixed(filtered: _Filtered) -> tuple[float, float]:
    """The straightened saturation's mean and standard deviation over the hypotheses."""
    weights, means = filtered.weights / filtered.weights.sum(), filtered.state[..., 0]
    mean = np.sum(weights * means)
    return mean, np.sqrt(np.sum(weights * (filtered.covariance[..., 0, 0] + (means - mean) ** 2)))


def _predicted(filtered: _Filtered, transition: Floats, added: Floats) -> tuple[Floats, Floats]:
    covariance = transition @ filtered.covariance @ transition.T + added[..., None] * np.eye(len(transition))
    return filtered.state @ transition.T, covariance


def _updated(
    state: Floats, covariance: Floats, slopes: Floats, value: float | Floats, noise: float
) -> tuple[Floats, Floats, Floats]:
    """The Kalman update by one value, ``slopes · state`` plus noise of this variance, and its log-likelihood."""
    cross = (covariance @ slopes[..., None])[..., 0]
    innovation, variance = value - (slopes * state).sum(-1), (slopes * cross).sum(-1) + noise
    gain, likelihood = cross / variance[..., None], -0.5 * (innovation**2 / variance + np.log(variance))
    return state + gain * innovation[..., None], covariance - gain[..., None] * cross[..., None, :], likelihood


def _switched(weights: Floats) -> Floats:
    """The hypotheses' weights a step later, in which each of their parts may have been drawn anew."""
    for axis, (span_s, shares) in enumerate(zip(_SWITCH_S, (None, None, _PACE_SHARES), strict=True)):
        anew = weights.mean(axis, keepdims=True) if shares is None else weights.sum(axis, keepdims=True) * shares
        weights = weights + STEP_S / span_s * (anew - weights)
    return weights
