"""Light in tissue of any shape, by the diffusion equation on finite volumes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.interpolate import CubicSpline

from synth.arrays import Array
from synth.tissue import BOUNDARY_A

_STEP_CM = 1 / 3
_MARGIN_CM = np.array([0.45, 1.0, 1.7, 2.6, 3.8, 5.5])
_SIDE_CM = np.array([0.28, 0.7, 1.25, 1.95, 2.9, 4.2, 6.0])
_PROBE_CM = _STEP_CM * (np.arange(47) - 0.5)
_DETECTOR_CELLS = np.array([2, 3, 4, 6, 9, 12, 16, 21, 27, 33, 39, 45])

_DOWN_CM = np.r_[
    0, 0.08, 0.2, 0.34, 0.5, 0.66, 0.82, 1, 1.18, 1.36, 1.55, 1.75, 1.95, 2.2, 2.5, 2.85, 3.3, 3.9, 4.6, 5.5
]
_BOTTOM_CM = 6.8, 9

ALONG_CM = np.r_[_PROBE_CM[0] - _MARGIN_CM[::-1], _PROBE_CM, _PROBE_CM[-1] + _MARGIN_CM[:-1]]
"""The cells' edges along the probe, from the light source."""

ACROSS_CM = np.r_[-_SIDE_CM[::-1], 0, _SIDE_CM]
"""Their edges across it."""

KNOTS_CM = _STEP_CM * _DETECTOR_CELLS
"""The distances that are solved for."""


def edges_down(borders_cm: Array) -> Array:
    """The cells' edges from the skin down: the usual ones, of which those near the tissues' borders give way."""
    usual, borders_cm = np.r_[_DOWN_CM, _BOTTOM_CM], np.unique(borders_cm.round(3))
    near = np.abs(usual[:, None] - borders_cm).min(1) < 0.55 * np.gradient(usual)
    near[[0, -1]] = False
    return np.union1d(usual[~near], borders_cm)


def solve(
    shares: Array, down_cm: Array, absorption: Array, scattering: Array, curvature: float = 0
) -> tuple[Array, Array]:
    """As `synth.tissue.reflectance`, at `KNOTS_CM`, for tissues that fill the cells in any way.

    One banded Cholesky factor gives the fluence Φ of the source, and Ψ of each detector as if it shone. By
    reciprocity, the mean path within a tissue is ``∫ Φ Ψ dV`` over it, divided by the light that is detected.

    Args:
        shares: How much of each cell each tissue fills, shape ``(along, across, down, tissues)``.
        down_cm: From `edges_down`.
        absorption: μa in 1/cm, shape ``(tissues,)``.
        scattering: μs' in 1/cm, same shape.
        curvature: Of the skin along the probe, in 1/cm. The cells bend with it, and so get shorter with depth.

    References:
        Arridge 1999, Optical tomography in medical imaging, doi:10.1088/0266-5611/15/2/022.
    """
    sides = 1 if np.allclose(shares, shares[:, ::-1]) else 2  # one side takes a sixth of the time
    edges, shares = (ALONG_CM, ACROSS_CM[: sides * len(_SIDE_CM) + 1], down_cm), shares[:, : sides * len(_SIDE_CM)]
    along, across, down = np.meshgrid(*map(np.diff, edges), indexing="ij")
    depths_cm = down_cm[:-1] + down[0, 0] / 2
    along = along * (1 - curvature * depths_cm)
    volume, shape = along * across * down, along.shape
    # Tissues mostly lie on top of each other, so they conduct in parallel sideways and in series downwards.
    sideways, downwards = shares @ (1 / (3 * scattering)), 1 / (3 * shares @ scattering)
    faces = []
    for axis, (length, diffusion) in enumerate([(along, sideways), (across, sideways), (down, downwards)]):
        # The resistance from a cell's middle to its face. Beyond the outer faces it is dark, or air, or a mirror.
        half = np.moveaxis(length**2 / (2 * diffusion * volume), axis, 0)
        before, after = np.zeros((2, *half[:1].shape))
        if axis == 2:
            before += 2 * BOUNDARY_A / (along * across)[..., 0]
        if axis == sides == 1:
            after += np.inf
        faces.append(np.moveaxis(1 / (np.concatenate([before, half]) + np.concatenate([half, after])), 0, axis))
    bands = _banded(shares @ absorption * volume, *faces)

    first, middle = len(_MARGIN_CM), slice(len(_SIDE_CM) - 1, len(_SIDE_CM) + 1)
    sources, cells = np.zeros((1 + len(KNOTS_CM), *shape), np.float32), first + _DETECTOR_CELLS
    source_cm = 3 * downwards[first, middle, 0].mean()
    sources[0, first, middle] = [np.interp(source_cm, depths_cm, unit) / 2 for unit in np.eye(shape[2])]
    escape = 1 / (2 * BOUNDARY_A + down[..., 0] / (2 * downwards[..., 0]))
    sources[np.arange(1, len(sources)), cells, middle, 0] = escape[cells, middle] / 2
    flat = sources.reshape(len(sources), -1)
    fields = linalg.solveh_banded(bands, flat.T, overwrite_ab=True, lower=True, check_finite=False).T.astype(float)
    light = fields[1:] @ flat[0]
    fluence = fields[0].reshape(shape)  # shared with its neighbours as in `_banded`
    fluence = fluence + np.pad(np.diff(fluence, 2, 0), ((1, 1), (0, 0), (0, 0))) / 12
    paths = (fields[1:] * (fluence * volume).ravel()) @ shares.reshape(volume.size, -1) / light[:, None]
    return light * 2 / sides, paths


def _banded(absorbed: Array, along: Array, across: Array, down: Array) -> Array:
    """The lower bands of the system's matrix, from what each cell absorbs and what each face conducts.

    Along the probe the light fades by many powers of e, so there the scheme is Numerov's, of fourth order: each slice
    shares a twelfth of its own equation with either neighbour.
    """
    size, (_, width, height) = absorbed.size, absorbed.shape

    def within_slices(absorbed: Array, across: Array, down: Array) -> dict[int, Array]:
        return {
            0: absorbed + across[:, :-1] + across[:, 1:] + down[..., :-1] + down[..., 1:],
            1: -np.pad(down[..., 1:-1], ((0, 0), (0, 0), (0, 1))),
            height: -np.pad(across[:, 1:-1], ((0, 0), (0, 1), (0, 0))),
        }

    parts, plane = (absorbed, across, down), width * height
    shared = within_slices(*(np.minimum(part[:-1], part[1:]) / 12 for part in parts))
    bands = np.zeros((plane + height + 1, size), np.float32, "F")
    bands[0], bands[plane, :-plane] = (along[:-1] + along[1:]).ravel(), -along[1:-1].ravel()
    for offset, couplings in within_slices(*parts).items():
        ahead = np.pad(shared[offset].ravel(), (0, plane))
        bands[offset] += couplings.ravel() - ahead - np.roll(ahead, plane)
        bands[plane + offset] += ahead
        if offset:
            bands[plane - offset] += np.roll(ahead, offset)
    return bands


def between_knots(distances_cm: ArrayLike) -> Array:
    """The matrix ``(distances, knots)`` that interpolates logarithms from `KNOTS_CM`, for 0.5 to 15 cm."""
    return np.asarray(CubicSpline(np.sqrt(KNOTS_CM), np.eye(len(KNOTS_CM)))(np.sqrt(np.asarray(distances_cm, float))))
