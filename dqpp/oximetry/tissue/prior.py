"""What a probe would read on all the abdomens that the estimator allows for, and what its readings then say."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dqpp.oximetry.tissue.emulator import LEAST_CM, inputs_of, load_emulator, optics_of
from dqpp.recording import Floats
from synth.haemoglobin import MOLAR
from synth.tissue import FETUS
from synth.volumes import between_knots
from synth.womb import TISSUES, draw_shapes, draw_tissues

FETAL_PCT, MOTHER_PCT = (5.0, 85.0), 97.0
"""The fetus is equally likely anywhere in this range, and the mother is near that."""

MIDDLE_PCT = sum(FETAL_PCT) / 2

_WOMBS, _BATCH, _NEIGHBOURS = 12000, 250, 400
_BLUR = 5.0  # tuned: how far the errors count when neighbours are chosen
_DEPTH_ERROR = 0.12  # of ultrasound, as a share of the depth
_MOTHER_SPREAD_PCT, _SKIN_SPREAD = 3.0, 0.5
_LEAST_SHARE = 0.02  # of the mother's pulse: a fainter fetus is never found
# Assumed errors in logarithms, as for `Geometry.shared`: of the fetal pulse, of the mother's and of the levels.
# Those of a wavelength stand for fetal haemoglobin and the light sources' true spectra. Gains and powers are anything.
_ERRORS = (0.01, 0.15, 0.01, 0.3), (0.06, 0.2, 0.015, 0), (0.03, 30, 30, 0)
_ANY_PULSATILITY = 3.0  # of both pulses
_OUTLIER, _HEAVY = 1.5, 4.0  # tuned: standard deviations, and how fast a reading's variance grows beyond them
# The saturation is bounded, so a normal interval of its variance holds 95 % of simulated wombs. With this it holds 91.
_SHORT_TAILS = 0.8
_FITS, _MISFITS = 2.5, 5.0  # squared Mahalanobis distances for each value that is read


@dataclass(frozen=True)
class Geometry:
    """What is known of the light's way. Channels go by detector, and then by wavelength.

    Attributes:
        distances_cm: Of each detector.
        extinction: ``(HbO2, Hb)`` in 1/(cm M) at each of ``wavelengths_nm``.
        depth_mm: The fetus's, if it was measured.
    """

    distances_cm: tuple[float, ...]
    wavelengths_nm: tuple[float, ...]
    extinction: tuple[tuple[float, ...], ...]
    depth_mm: float | None = None

    def blood(self, pct: float | Floats) -> Floats:
        """The μa in 1/cm of 1 µM of haemoglobin, with the wavelengths on a new last axis."""
        oxy, deoxy = np.transpose(self.extinction)
        return np.asarray(MOLAR * (deoxy + np.asarray(pct)[..., None] / 100 * (oxy - deoxy)))

    def by_point(self, pct: float) -> Floats:
        """How the logarithm of that changes with a point of saturation, at each channel."""
        return np.tile((self.blood(1.0) - self.blood(0.0)) / self.blood(pct), len(self.distances_cm))

    def shared(self, errors: tuple[float, float, float, float]) -> Floats:
        """The covariance between channels of errors that are a channel's, a detector's, a wavelength's and all's."""
        channel = np.arange(len(self.distances_cm) * len(self.wavelengths_nm))
        groups = channel, *np.divmod(channel, len(self.wavelengths_nm)), 0 * channel
        return np.sum([error**2 * (group[:, None] == group) for error, group in zip(errors, groups, strict=True)], 0)

    def colour(self, values: Floats) -> Floats:
        """What is left of ``(..., channels)`` without each detector's mean."""
        grouped = values.reshape(*values.shape[:-1], len(self.distances_cm), -1)
        return np.asarray(grouped - grouped.mean(-1, keepdims=True)).reshape(values.shape)

    def straightened(self, pct: Floats, back: bool = False) -> Floats:
        """A saturation on a scale in which the ratio's logarithm is linear. The two agree in the middle."""
        plain = np.linspace(0, 100, 51)
        slopes = self.colour(self.by_point(MIDDLE_PCT))[: len(self.wavelengths_nm)]
        straight = MIDDLE_PCT + np.log(self.blood(plain) / self.blood(MIDDLE_PCT)) @ slopes / (slopes @ slopes)
        tables = np.r_[plain[0] - 1e3, plain, plain[-1] + 1e3], np.r_[straight[0] - 1e3, straight, straight[-1] + 1e3]
        return np.asarray(np.interp(pct, *tables[:: -1 if back else 1]))


class Belief(NamedTuple):
    """What steady light says of one womb. The first two are a mean and a variance.

    Attributes:
        saturation: Straightened.
        ratio_gain: How far the fetal pulses' ratios move with it, over how far they would if the paths stayed the same.
        level_slopes: How far each channel's level moves with a point, less its detector's mean.
        level_variance: Of the logarithm of a factor on all of those.
        fit: From 0 to 1, how well the light fits any assumed abdomen.
    """

    saturation: tuple[float, float]
    ratio_gain: tuple[float, float]
    level_slopes: Floats
    level_variance: float
    fit: float


class Prior(NamedTuple):
    """Many random wombs, a row for each.

    Attributes:
        unknowns: The straightened saturation, the ratios' gain, and for each detector the logarithm of its levels'.
        readings: The logarithms of the fetal pulse and of the mother's in each channel, and each ``-log(light)``.
        spread: Their covariance over the wombs.
        errors: The covariance of what else moves them.
        slopes: By channel, how the logarithm of the blood's absorption moves with a point, less its detector's mean.
    """

    unknowns: Floats
    readings: Floats
    spread: Floats
    errors: Floats
    slopes: Floats

    def given(self, readings: Floats, noise: Floats) -> Belief:
        """Regress the unknowns on the readings that are not NaN, among the wombs that read most alike.

        Light that fits none of them says nothing.

        References:
            Beaumont, Zhang and Balding 2002, Approximate Bayesian computation, doi:10.1093/genetics/162.4.2025.
        """
        seen, count = np.flatnonzero(np.isfinite(readings)), self.unknowns.shape[1]
        mean, variance, fit = self.unknowns.mean(0), self.unknowns.var(0), 1.0
        if len(seen):
            offsets, noise = self.readings[:, seen] - readings[seen], (self.errors + noise)[seen][:, seen]
            white = offsets @ np.linalg.cholesky(np.linalg.inv(self.spread[seen][:, seen] + _BLUR * noise))
            distances = np.einsum("wr,wr->w", white, white)
            near = np.argpartition(distances, _NEIGHBOURS)[:_NEIGHBOURS]
            table, weights = np.c_[self.unknowns[near], offsets[near]], distances[near].max() - distances[near]
            centre, covariance = np.average(table, 0, weights), np.cov(table.T, aweights=weights)
            # A reading far from what the others predict of it has a fault of its own, and counts for less.
            precision = np.linalg.inv(covariance[count:, count:] + noise)
            misfit, alone = centre[count:] @ precision @ centre[count:], 1 / precision.diagonal()
            excess = (precision @ centre[count:]) ** 2 * alone / _OUTLIER**2 - 1
            noise = noise + np.diag(_HEAVY * alone * excess.clip(0))
            cross = np.c_[covariance[count:, :count], centre[count:]]
            explained = cross.T @ np.linalg.solve(covariance[count:, count:] + noise, cross)
            fit = float(np.interp(misfit / len(seen), (_FITS, _MISFITS), (1, 0)))
            shift = centre[:count] - explained[-1, :-1] - mean
            left = covariance.diagonal()[:count] - explained.diagonal()[:-1]
            left[0] *= _SHORT_TAILS
            mean, variance = mean + fit * shift, fit * left + (1 - fit) * (variance + fit * shift**2)
        slopes = self.slopes * np.exp(mean[2:]).repeat(len(self.slopes) // (count - 2))
        return Belief((mean[0], variance[0]), (mean[1], variance[1]), slopes, variance[2 + mean[2:].argmax()], fit)


@functools.lru_cache(4)
def prior_for(geometry: Geometry) -> Prior:
    """Emulate many random wombs, always the same ones, each at two saturations half the range apart."""
    rng, detectors = np.random.default_rng(0), len(geometry.distances_cm)
    pcts = rng.uniform(FETAL_PCT[0], MIDDLE_PCT, _WOMBS) + np.array([[0], [MIDDLE_PCT - FETAL_PCT[0]]])
    fetal, maternal, levels = _emulated(geometry, pcts, rng)
    straight, slopes = geometry.straightened(pcts), geometry.colour(geometry.by_point(MIDDLE_PCT))
    ratio_gains, level_gains = (
        ((part[1] - part[0]) * slopes).reshape(_WOMBS, detectors, -1).sum(-1) * detectors / (slopes @ slopes)
        for part in (fetal, levels)
    )
    step, share = np.diff(straight.T), (fetal - maternal).mean(0).reshape(_WOMBS, detectors, -1).mean(-1)
    # The ratios are pooled, mostly from the detectors at which the fetus is largest.
    gains = np.c_[np.average(ratio_gains / step, 1, np.exp(share)), np.log((level_gains / step).clip(1e-5))]
    found = np.tile(share.max(1) >= min(np.log(_LEAST_SHARE), np.quantile(share.max(1), 0.7)), 2)
    unknowns = np.c_[straight.ravel(), np.tile(gains, (2, 1))][found]
    readings = np.concatenate([fetal, maternal, levels], -1).reshape(len(found), -1)[found]
    errors, pulses = linalg.block_diag(*map(geometry.shared, _ERRORS)), slice(2 * len(slopes))
    errors[pulses, pulses] += _ANY_PULSATILITY**2
    return Prior(unknowns, readings, np.cov(readings.T), errors, slopes)


def _emulated(geometry: Geometry, pcts: Floats, rng: np.random.Generator) -> list[Floats]:
    """The three kinds of `Prior.readings`, each of shape ``(saturations, wombs, channels)``."""
    count, spline = pcts.shape[1], between_knots(geometry.distances_cm)
    depth_mm = geometry.depth_mm and (geometry.depth_mm * np.exp(_DEPTH_ERROR * rng.standard_normal(count))).clip(4)
    shapes, tissues = draw_shapes(rng, count, depth_mm), draw_tissues(rng, count)
    arterial = np.tile(MOTHER_PCT + _MOTHER_SPREAD_PCT * rng.uniform(-1, 1, (count, 1)), (len(pcts), 1, len(TISSUES)))
    arterial[..., FETUS] = pcts
    # From here on the axes are the wavelength, the saturation, the womb, and the tissue or the detector.
    resting, pulsing = (np.moveaxis(geometry.blood(arterial * kept), -1, 0) for kept in (1 - tissues["extraction"], 1))
    optics = optics_of(tissues, resting, np.reshape(geometry.wavelengths_nm, (-1, 1, 1, 1)), rng)
    inputs, emulator = inputs_of(shapes, *np.broadcast_arrays(*optics)), load_emulator()
    outputs = np.concatenate([emulator(batch).double().numpy() @ spline.T for batch in inputs.split(_BATCH, 2)], 2)
    paths = np.maximum(np.exp(outputs[..., 1:, :]) - LEAST_CM[:, None], 0.1 * LEAST_CM[:, None])
    pulses = paths * (pulsing * tissues["haemoglobin_um"] * tissues["pulsatility"])[..., :-1, None]
    pulses[..., 0, :] *= np.exp(_SKIN_SPREAD * rng.standard_normal((count, len(spline))))
    parts = np.log(pulses[..., FETUS, :]), np.log(np.delete(pulses, FETUS, -2).sum(-2)), outputs[..., 0, :]
    return [np.moveaxis(part, 0, -1).reshape(*pcts.shape, -1) for part in parts]
