"""One channel's beat shapes: the harmonics of all sources, drifting slowly, solved together."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dqpp.harmonic.noise import Noise
from dqpp.recording import Floats

_FIRST_DRIFT, _MIN_DRIFT, _MAX_DRIFT = 3e-3, 1e-6, 0.03  # tuned: variance a knot, over the harmonic's power
_TINY = 1e-14


def solve_block_tridiagonal(diagonal: Floats, above: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
    """Solve a symmetric block-tridiagonal system, in time linear in the number of blocks.

    Args:
        diagonal: Shape ``(blocks, n, n)``.
        above: Shape ``(blocks - 1, n, n)``: the block in row ``i`` and column ``i + 1``.
        right: Shape ``(blocks, n)``.

    Returns:
        The solution, and the diagonals of the inverse's blocks ``(i, i)`` and ``(i, i + 1)``.
    """
    inverses, couplings, solution = [np.linalg.inv(diagonal[0])], [], right.copy()
    for block in range(1, len(diagonal)):
        couplings.append(inverses[-1] @ above[block - 1])
        inverses.append(np.linalg.inv(diagonal[block] - above[block - 1].T @ couplings[-1]))
        solution[block] -= couplings[-1].T @ solution[block - 1]
    covariance = inverses[-1]
    solution[-1] = covariance @ solution[-1]
    variance, with_next = np.empty_like(right), np.empty_like(right[1:])
    variance[-1] = covariance.diagonal()
    for block in range(len(diagonal) - 2, -1, -1):
        solution[block] = inverses[block] @ solution[block] - couplings[block] @ solution[block + 1]
        cross = -couplings[block] @ covariance
        covariance = inverses[block] - cross @ couplings[block].T
        variance[block], with_next[block] = covariance.diagonal(), cross.diagonal()
    return solution, variance, with_next


class Shapes:
    """Coefficients of cosines and sines, joined by straight lines between knots.

    Each is a random walk from knot to knot. Its size and its steps are learnt by MacKay's updates, so a harmonic that
    the recording does not support shrinks to nothing.

    Attributes:
        values: Shape ``(knots, columns)``. Columns come in pairs: a harmonic's cosine, then its sine.
        variance: Their posterior variance.
    """

    def __init__(self, length: int, spacing: float) -> None:
        self.length, self.segments = length, max(1, round(length / spacing))
        self.span = -(-length // self.segments)
        rise = np.arange(self.span) / self.span
        self.hats = np.stack([1 - rise, rise])
        self.values, self.variance = np.zeros((2, self.segments + 1, 0))
        self.power, self.drift = np.zeros((2, 0))

    def grow(self, first: Floats) -> None:
        """Add columns for a further source, with ``first`` as their values at every knot."""
        power = paired(first**2) + 1e-3 * np.mean(first**2) + _TINY
        self.values = np.hstack([self.values, np.tile(first, (len(self.values), 1))])
        self.power, self.drift = np.r_[self.power, power], np.r_[self.drift, _FIRST_DRIFT * power]

    def fit(self, residual: Floats, white_basis: Floats, noise: Noise) -> None:
        """Update the values. The basis has shape ``(columns, time)``, and ``residual`` is what they leave now."""
        columns, white = len(white_basis), self._cut(white_basis)
        design = (white[:, None] * self.hats[:, None]).reshape(self.segments, 2 * columns, self.span)
        gram = design @ design.transpose(0, 2, 1)
        # Filtering before the hats rather than after is all but exact, and the exact residual corrects the rest.
        ends = np.concatenate([self.values[:-1], self.values[1:]], 1)[..., None]
        gradient = (design @ self._cut(noise.whiten(residual)[None]).transpose(0, 2, 1) + gram @ ends)[..., 0]
        diagonal, right = np.zeros((self.segments + 1, columns, columns)), np.zeros_like(self.values)
        diagonal[:-1] += gram[:, :columns, :columns]
        diagonal[1:] += gram[:, columns:, columns:]
        right[:-1] += gradient[:, :columns]
        right[1:] += gradient[:, columns:]
        above, index = gram[:, :columns, columns:].copy(), np.arange(columns)
        neighbours = np.r_[1, np.full(self.segments - 1, 2), 1][:, None]
        diagonal[:, index, index] += neighbours / self.drift + 1 / (self.power * len(diagonal))
        above[:, index, index] -= 1 / self.drift
        self.values, self.variance, with_next = solve_block_tridiagonal(diagonal, above, right)

        unknown = paired((self.variance[:-1] + self.variance[1:] - 2 * with_next).mean(0))
        drift = paired(np.mean(np.diff(self.values, axis=0) ** 2, 0)) / np.maximum(1 - unknown / self.drift, 1e-3)
        self.power = paired(np.mean(self.values**2, 0)) + _TINY
        self.drift = drift.clip(_MIN_DRIFT * self.power, _MAX_DRIFT * self.power)

    def render(self, values: Floats, basis: Floats, parts: Sequence[slice]) -> Floats:
        """Sum ``values * basis`` over each part's columns, to shape ``(parts, time)``."""
        ends = np.zeros((self.segments, len(parts), 2, values.shape[1]))
        for number, part in enumerate(parts):
            ends[:, number, 0, part], ends[:, number, 1, part] = values[:-1, part], values[1:, part]
        summed = (ends.reshape(self.segments, 2 * len(parts), -1) @ self._cut(basis)).reshape(*ends.shape[:3], -1)
        return np.asarray((summed * self.hats).sum(2).transpose(1, 0, 2).reshape(len(parts), -1)[:, : self.length])

    def _cut(self, rows: Floats) -> Floats:
        """From ``(rows, time)`` to ``(segments, rows, span)``."""
        if missing := self.segments * self.span - rows.shape[1]:
            rows = np.pad(rows, ((0, 0), (0, missing)))
        return rows.reshape(len(rows), self.segments, self.span).transpose(1, 0, 2)


def harmonic_basis(cycles: Floats, usable: NDArray[np.bool_]) -> Floats:
    """Cosine and sine of each harmonic in turn, shape ``(2 * harmonics, time)``, zero where it is not ``usable``."""
    first = np.exp(2j * np.pi * cycles)
    basis, phasor = np.empty((len(usable), 2, len(cycles))), first
    for rows, keep in zip(basis, usable, strict=True):
        np.multiply(phasor.real, keep, out=rows[0])
        np.multiply(phasor.imag, keep, out=rows[1])
        phasor = phasor * first
    return basis.reshape(-1, len(cycles))


def slopes_of(values: Floats, orders: Floats) -> Floats:
    """The coefficients of a wave's derivative by its phase in cycles. ``orders`` has an entry for each column."""
    turned = np.stack([values[:, 1::2], -values[:, ::2]], -1).reshape(values.shape)
    return np.asarray(2 * np.pi * orders * turned)


def paired(values: Floats) -> Floats:
    """Give a harmonic's cosine and sine their mean, since the origin of phase means nothing."""
    return np.repeat((values[::2] + values[1::2]) / 2, 2, axis=0)
