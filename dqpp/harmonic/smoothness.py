"""How fast a source's gain and phase may change, learnt from the recording as a spectrum."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from dqpp.harmonic.noise import whitening_filter
from dqpp.recording import Floats

ORDER = 8
"""Knots over which the prior couples a series with itself."""

_GRID = 2048
_CORNERS = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.3])  # cycles a knot
_PEAKS = np.array([0.08, 0.12, 0.18])  # where breathing modulates a pulse
_OUTLIER = 3.0  # tuned: a squared prediction error above this is a jump


def _components(frequencies: Floats) -> Floats:
    """Spectra of about unit variance, whose weighted sum is a series' spectrum. Shape ``(components, frequencies)``."""
    lows = 1 / (1 + (frequencies / _CORNERS[:, None]) ** 4) / (2.2 * _CORNERS[:, None])
    peaks = 1 / (1 + ((frequencies / _PEAKS[:, None] - 1) / 0.25) ** 4) / (1.1 * _PEAKS[:, None])
    return np.concatenate([lows, peaks])


class SmoothnessPrior:
    """An autoregressive prior for one series of knots, which gives way where the series jumps."""

    def __init__(self, size: float, drift: float, corner: float, loose: Floats) -> None:
        """Start with a standard deviation of about ``size`` at each scale up to ``corner`` cycles a knot.

        ``drift`` is added at the slowest scales. ``loose`` has shape ``(knots,)`` and scales the precision there.
        """
        knots, slowness = len(loose), corner / np.r_[_CORNERS, _PEAKS]
        self.loose, self.weights = loose, np.stack([loose, loose])
        self.variances = size**2 * np.minimum(1, slowness) ** 4
        self.variances[:2] += drift**2
        # An exponential prior on each variance keeps a faint source from taking noise for its own fast changes.
        self.cost = 0.5 / (size**2 * np.maximum(1, slowness) ** 1.5)
        frequencies = fft.rfftfreq(knots)
        self.bands = np.unique(np.geomspace(1, len(frequencies) - 1, 60)[:-1].astype(int))
        self.counts = np.diff(self.bands, append=len(frequencies))
        self.components = self._banded(_components(frequencies))
        self.taper = signal.windows.tukey(knots, 0.2)
        self.taper /= np.sqrt(self.taper @ self.taper)
        self._design()

    def precision(self) -> Floats:
        """Shape ``(knots, ORDER + 1)``: entry ``[i, d]`` couples knots ``i`` and ``i + d``."""
        knots, lags = len(self.loose), np.arange(ORDER + 1)
        taps = np.pad(self.taps, (0, ORDER + 1))
        # Each knot is predicted from both sides, and wholly from one near the ends.
        forward = np.clip(np.arange(knots) >= ORDER, 0, 1) * np.where(np.arange(knots) < knots - ORDER, 0.5, 1)
        from_past = sliding_window_view(np.pad(forward * self.weights[0], (0, ORDER)), ORDER + 1)
        from_future = sliding_window_view(np.pad(forward[::-1] * self.weights[1], (ORDER, 0)), ORDER + 1)[:, ::-1]
        bands = from_past @ (taps[lags, None] * taps[lags[:, None] - lags])
        bands += from_future @ (taps[lags, None] * taps[lags[:, None] + lags])
        bands[:, 0] += 1e-2
        return np.asarray(bands)

    def learn(self, series: Floats, gradient: Floats, information: Floats) -> None:
        """Fit the spectrum by Whittle's likelihood to what the data alone say about the series.

        Args:
            series: The present estimate, shape ``(knots,)``.
            gradient: The gradient of the data's log-likelihood there.
            information: The mean of the data's Hessian at lags 0, 1, ...
        """
        knots = len(series)
        lags = np.arange(1, len(information))[:, None]
        curvature = information[0] + 2 * information[1:] @ np.cos(2 * np.pi * lags * fft.rfftfreq(knots))
        noise = 1 / np.maximum(curvature, 1e-6 * information[0] + 1e-9)
        unshrunk = fft.rfft((series - series.mean()) * self.taper) + noise * fft.rfft(gradient * self.taper)
        power, noise = self._banded(np.abs(unshrunk) ** 2), self._banded(noise)
        variances = self.variances + 1e-3 * self.variances.mean()
        for _ in range(30):
            total = variances @ self.components + noise
            expected = self.components @ (self.counts / total) + self.cost
            variances *= self.components @ (self.counts * power / total**2) / expected
        self.variances = variances.clip(1e-12, 1)
        self._design()
        innovations = [np.convolve(side, self.taps)[:knots] ** 2 for side in (series, series[::-1])]
        for innovation in innovations:
            innovation[:ORDER] = 0
        excess = ndimage.maximum_filter1d(np.stack([innovations[0], innovations[1][::-1]]), 3) / _OUTLIER
        self.weights = np.minimum(self.loose, 1 / np.maximum(excess, 1))

    def _design(self) -> None:
        self.taps = whitening_filter(self.variances @ _ON_GRID, ORDER)

    def _banded(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, self.bands, axis=-1) / self.counts)


_ON_GRID = _components(fft.rfftfreq(_GRID))
