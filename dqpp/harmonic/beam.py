"""A faint pulse in several channels: one wave, fitted in the combination of channels that shows it best."""

from collections.abc import Callable

import numpy as np

from dqpp.harmonic.covariance import ChannelNoise, Complexes, Tiling
from dqpp.harmonic.fit import JointFit
from dqpp.harmonic.steering import first_steering, learn_steering
from dqpp.recording import Floats

_IN_SAMPLE = 1.25  # tuned: the beam's noise looks this much weaker, since its weights were fitted to that noise


class Beam:
    """Fits ``residual[c] = gain[c] * wave + noise[c]``, where the noise is correlated between channels.

    With gains a and the noise's covariance R, all that the channels say about the wave is in the minimum-variance beam
    ``aᴴ R⁻¹ x / aᴴ R⁻¹ a``. So the wave is a `JointFit` of that one channel, and a, R and the wave are learnt in turn.

    Args:
        residual: What the stronger sources leave, shape ``(channels, time)``, zero in gaps.
        valid: Same shape, zero in gaps and one elsewhere.
        cycles: The phase that the pulse's rates imply, shape ``(time,)``.
        strong: The strongest pulse, shape ``(channels, time)``. It tells which channels are upside down.
        depth: How well each channel is expected to show the pulse, shape ``(channels,)``.
        spacing: Samples between the knots of the gains.
        start: Makes the fit of a first beam, of shape ``(1, time)``.

    Attributes:
        fit: Of the beam.
        wave: The pulse in each channel, shape ``(channels, time)``.
        coherence: How clearly the first beam followed the rates, before any fit. See `first_steering`.

    References:
        Capon (1969), High-resolution frequency-wavenumber spectrum analysis, doi:10.1109/PROC.1969.7278.
    """

    def __init__(
        self,
        residual: Floats,
        valid: Floats,
        cycles: Floats,
        strong: Floats,
        depth: Floats,
        spacing: float,
        start: Callable[[Floats], JointFit],
    ) -> None:
        self.tiling, self.spacing = Tiling(np.gradient(cycles), valid), spacing
        shapes = strong / (strong.std(-1, keepdims=True) + 1e-30)
        self.polarity = np.sign(np.linalg.eigh(shapes @ shapes.T)[1][:, -1])
        signal = self.tiling(residual)
        noise = ChannelNoise(self.tiling, signal)
        self.steering, self.coherence = first_steering(self.tiling, signal, noise, cycles, self.polarity * depth)
        self.fit = start(self._beam(signal, noise))
        self._refit()

    def shared_db(self, residual: Floats) -> float:
        """How much of the noise around the pulse the channels share. ``residual`` still holds the pulse."""
        return ChannelNoise(self.tiling, self.tiling(residual - self.wave)).shared_db(np.abs(self.tiles) ** 2)

    def sweep(self, residual: Floats) -> None:
        """Improve everything once. ``residual`` is what all sources leave, this one too, and is zero in gaps."""
        rest = self.tiling(residual)
        noise, signal = ChannelNoise(self.tiling, rest), rest + self.tiles[..., None] * self.steering.gains
        self.steering = learn_steering(
            self.tiling, signal, noise, self.tiles, self.polarity, self.spacing, self.steering
        )
        self.fit.signal = self._beam(signal, noise)
        self._refit()

    def posterior(self) -> tuple[Floats, Floats]:
        """The pulse's expected value in each channel, and its variance. Both have shape ``(channels, time)``."""
        (mean,), (variance,) = self.fit.posterior()
        wave = self.tiling.inverse(self.tiling(mean) * self.steering.gains)
        variance = _IN_SAMPLE * variance
        return wave, self.steering.power[:, None] * variance + self.steering.variance[:, None] * (mean**2 + variance)

    def _beam(self, signal: Complexes, noise: ChannelNoise) -> Floats:
        weights = noise.solve(self.steering.gains).conj()
        beam = np.einsum("...c,...c", weights, signal) / np.einsum("...c,...c", weights, self.steering.gains).real
        return self.tiling.inverse(beam[..., None])

    def _refit(self) -> None:
        self.fit.sweep()
        self.tiles = self.tiling(self.fit.waves[0])[..., 0]
        self.wave = self.tiling.inverse(self.tiles[..., None] * self.steering.gains)
