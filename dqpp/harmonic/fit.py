"""The joint fit: alternate between shapes, gains and phases, the noise, and the priors' smoothness."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from dqpp.harmonic import smoothness
from dqpp.harmonic.noise import Noise, pulse_band
from dqpp.harmonic.shapes import Shapes, harmonic_basis, paired, slopes_of
from dqpp.harmonic.smoothness import SmoothnessPrior
from dqpp.harmonic.splines import Splines, banded
from dqpp.recording import Floats

_HIGHEST_HARMONIC = 0.44  # of the sampling rate
_LONGEST_STEP = 0.12  # cycles; beyond it the linearised phase is no guide
_JUMP = 0.06  # tuned, in cycles a cycle
_BRIDGED_PRECISION = 1e-2
_DRAWS = 24
# Tuned. Where the priors start: how much gain and phase (in cycles) vary, and up to what share of the source's rate.
_GAIN_SIZE, _PHASE_SIZE, _CORNER = 0.07, 0.02, 0.1


@dataclass(frozen=True)
class _Source:
    cycles: Floats  # the phase that the prior expects
    usable: NDArray[np.bool_]  # (harmonics, time): below Nyquist
    columns: slice


class JointFit:
    """Fits ``signal[c] = sum over s of gain[s] * shape[c, s](phase[s]) + noise[c]``, one sweep at a time.

    Attributes:
        waves: The sources so far, in the order they were added, shape ``(sources, channels, time)``.
        noises: One for each channel.
    """

    def __init__(self, signal: Floats, valid: Floats, beat: int, shape_spacing: float, seed: int) -> None:
        """``signal`` and ``valid`` have shape ``(channels, time)``. Both spacings of knots are in samples."""
        self.signal, self.valid, self.rng = signal, valid, np.random.default_rng(seed)
        self.splines = Splines(signal.shape[1], beat)
        self.shapes = [Shapes(signal.shape[1], shape_spacing) for _ in signal]
        self.noises = [Noise.learn(row, mask, None, beat) for row, mask in zip(signal, valid, strict=True)]
        self.sources: list[_Source] = []
        self.priors: list[SmoothnessPrior] = []
        self.orders = np.zeros(0)
        # Each source's gain less one, then its phase less the expected one.
        self.series = np.zeros((0, self.splines.knots))
        self.waves = np.zeros((0, *signal.shape))

    @property
    def residual(self) -> Floats:
        """Shape ``(channels, time)``, zero in gaps."""
        return np.asarray((self.signal - self.waves.sum(0)) * self.valid)

    @property
    def cycles(self) -> Floats:
        """The refined phases, shape ``(sources, time)``."""
        return np.asarray(np.stack([source.cycles for source in self.sources]) + self.splines.curve(self.series[1::2]))

    def add(self, given: Floats, locked: Floats, known: NDArray[np.bool_], harmonics: int) -> None:
        """Add a source with the phase its rates imply, a first guess at its true phase, and where rates were known."""
        speed, centres = np.gradient(given), self.splines.centres
        # The guess's jumps, and its course through lost rates, are no part of the wander whose smoothness is learnt.
        steps = np.diff(locked - given, prepend=locked[0] - given[0])
        jumping = (np.abs(steps) > _JUMP * speed) | ~known
        steps[~jumping] = 0
        expected = given + np.cumsum(ndimage.uniform_filter1d(steps, 2 * self.splines.spacing + 1))
        wander = (locked - expected)[centres]
        count = max(1, min(harmonics, int(_HIGHEST_HARMONIC / np.quantile(speed, 0.2))))
        orders = np.arange(1, count + 1)
        usable = (orders[:, None] * speed < _HIGHEST_HARMONIC) | (orders[:, None] == 1)
        columns = slice(len(self.orders), len(self.orders) + 2 * count)
        self.sources.append(_Source(expected + wander.mean(), usable, columns))
        self.orders = np.r_[self.orders, orders.repeat(2)]
        self.series = np.vstack([self.series, np.zeros(len(wander)), wander - wander.mean()])
        self.waves = np.concatenate([self.waves, np.zeros((1, *self.signal.shape))])
        corner = _CORNER * speed.mean() * self.splines.spacing
        loose = np.where(jumping[centres], _BRIDGED_PRECISION, 1.0)
        self.priors.append(SmoothnessPrior(_GAIN_SIZE, 0, corner, np.ones(len(wander))))
        self.priors.append(SmoothnessPrior(_PHASE_SIZE, wander.std(), corner, ndimage.minimum_filter1d(loose, 5)))
        # Start from the mean beat. A noise model that still held the source would filter it out of its own fit.
        basis = harmonic_basis(locked, usable)
        for shapes, residual, valid in zip(self.shapes, self.residual, self.valid, strict=True):
            shapes.grow(basis @ residual / (basis**2 @ valid + 1))
        self._render()
        self._learn_noise(self.residual)

    def sweep(self) -> None:
        """Improve everything once."""
        scaled = np.concatenate([self.basis[s.columns] * g for s, g in zip(self.sources, self.gains, strict=True)])
        spectra = self.noises[0].spectrum_of(scaled)
        for shapes, residual, noise in zip(self.shapes, self.residual, self.noises, strict=True):
            shapes.fit(residual, noise.whiten_spectrum(spectra), noise)
        self._render_shapes()
        self._gauss_newton_step()
        self._render()
        # A draw from the posterior puts back the noise that the fit took for signal. Without it the noise would seem
        # weakest just where the fit is freest, and the fit would grow freer still.
        absorbed = np.einsum("cut,ut->ct", self.slopes, self.splines.curve(self._sample_posterior(1)[0]))
        self._learn_noise(self.residual + absorbed * self.valid)

    def posterior(self) -> tuple[Floats, Floats]:
        """The sources' expected value, and their variance over a beat or so. Both have the shape of `waves`.

        `waves` has the most probable phase. Averaged over a phase of variance v, harmonic k shrinks by
        ``exp(-2 π² k² v)``, so a source fades where it is hidden, and its error grows to its own size and no further.
        """
        draws = ndimage.convolve1d(self._sample_posterior(_DRAWS), [1 / 6, 4 / 6, 1 / 6], mode="nearest")
        variance = self.splines.curve(ndimage.uniform_filter1d(np.mean(draws**2, 0), 3))
        parts, orders = [source.columns for source in self.sources], self.orders[:, None]
        phase_variance = variance[1::2].repeat([part.stop - part.start for part in parts], 0)
        kept = np.exp(-2 * np.pi**2 * orders**2 * phase_variance)
        power = self.basis**2
        means, errors = np.empty((2, *self.waves.shape))
        shrunk, lost = self.basis * kept, power * (1 - kept**2)
        for channel, (shapes, noise, residual) in enumerate(zip(self.shapes, self.noises, self.residual, strict=True)):
            # Where the fit is worse than the noise model expects, something is unexplained, and it may be this source.
            misfit = ndimage.uniform_filter1d(noise.whiten(residual) ** 2, 3 * self.splines.spacing).clip(min=1) ** 2
            means[:, channel] = shapes.render(shapes.values, shrunk, parts) * self.gains
            by_phase = shapes.render(paired(shapes.values.T**2).T, lost, parts) * self.gains**2
            by_gain = self.slopes[channel, ::2] ** 2 * variance[::2]
            errors[:, channel] = (by_phase + by_gain) * misfit + shapes.render(shapes.variance, power, parts)
        return means, errors

    def whitened(self) -> Floats:
        """`waves`, each channel whitened like its noise."""
        return np.stack([noise.whiten(self.waves[:, channel]) for channel, noise in enumerate(self.noises)], 1)

    def _learn_noise(self, residuals: Floats) -> None:
        self.noises = [
            Noise.learn(residual, valid, noise, self.splines.spacing)
            for residual, valid, noise in zip(residuals, self.valid, self.noises, strict=True)
        ]

    def _gauss_newton_step(self) -> None:
        """One Gauss-Newton step on all gains and phases, then a new smoothness for each."""
        count, knots = self.series.shape
        diagonal = np.arange(count)
        hessian, gradient = np.zeros((knots, count, smoothness.ORDER + 1, count)), np.zeros((knots, count))
        residuals = self.residual
        shares = _independent_shares(residuals, self.noises, self.splines.spacing)
        for slopes, residual, noise, share in zip(self.slopes, residuals, self.noises, shares, strict=True):
            blocks, own_gradient = self.splines.normal_equations(slopes, residual, noise)
            hessian[:, :, : blocks.shape[2]] += share * blocks
            gradient += share * own_gradient
        information = hessian[:, diagonal, :, diagonal].mean(1)
        precisions = np.stack([prior.precision() for prior in self.priors])
        hessian[:, diagonal, :, diagonal] += precisions
        self.factor = linalg.cholesky_banded(banded(hessian), lower=True, overwrite_ab=True, check_finite=False)
        gradient -= _banded_product(precisions, self.series).T
        step = linalg.cho_solve_banded((self.factor, True), gradient.ravel(), check_finite=False).reshape(knots, -1).T
        solved = self.series + step
        data_gradients = _banded_product(precisions, solved)
        for prior, series, data_gradient, mean in zip(self.priors, solved, data_gradients, information, strict=True):
            prior.learn(series, data_gradient, mean)
        step[1::2] = step[1::2].clip(-_LONGEST_STEP, _LONGEST_STEP)
        self.series += step
        self.series[::2] = self.series[::2].clip(min=-1.2)

    def _sample_posterior(self, count: int) -> Floats:
        """Departures from the estimate of gains and phases, by their posterior. Shape ``(count, series, knots)``."""
        white = self.rng.standard_normal((count, self.factor.shape[1])).T
        draws, _ = linalg.lapack.dtbtrs(self.factor, white, uplo="L", trans="T")
        return np.asarray(draws.T.reshape(count, self.splines.knots, -1).transpose(0, 2, 1))

    def _render(self) -> None:
        self.gains = 1 + self.splines.curve(self.series[::2])
        phases = zip(self.cycles, self.sources, strict=True)
        self.basis = np.concatenate([harmonic_basis(cycles, source.usable) for cycles, source in phases])
        self._render_shapes()

    def _render_shapes(self) -> None:
        """Set `waves`, and `slopes`: their derivatives by each series, shape ``(channels, series, time)``."""
        parts = [source.columns for source in self.sources]
        self.slopes = np.empty((len(self.signal), len(self.series), self.signal.shape[1]))
        for slopes, shapes in zip(self.slopes, self.shapes, strict=True):
            slopes[::2] = shapes.render(shapes.values, self.basis, parts)
            slopes[1::2] = shapes.render(slopes_of(shapes.values, self.orders), self.basis, parts) * self.gains
        self.waves = (self.slopes[:, ::2] * self.gains).transpose(1, 0, 2)


def _independent_shares(residuals: Floats, noises: list[Noise], beat: int) -> Floats:
    """How much of a channel each one counts for, from 0 to 1, by how its noise correlates with the others'.

    Counted in full, noise that channels share would pass for a change in a source that they agree on.
    """
    white = np.stack([noise.whiten(residual) for noise, residual in zip(noises, residuals, strict=True)])
    slow = pulse_band(white, beat)
    slow /= np.linalg.norm(slow, axis=-1, keepdims=True) + 1e-30
    return np.asarray(1 / np.abs(slow @ slow.T).sum(-1).clip(min=1))


def _banded_product(bands: Floats, series: Floats) -> Floats:
    """Multiply each series by its symmetric banded matrix, given as ``(series, knots, lags)``."""
    product = bands[..., 0] * series
    for lag in range(1, bands.shape[-1]):
        product[:, :-lag] += bands[:, :-lag, lag] * series[:, lag:]
        product[:, lag:] += bands[:, :-lag, lag] * series[:, :-lag]
    return product
