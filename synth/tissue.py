"""Light in flat layers of tissue, by the diffusion equation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from synth.arrays import Array
from synth.checks import require_positive, require_type, require_within
from synth.haemoglobin import MOLAR, extinction

LAYERS = ("skin", "wall", "uterus", "fetus")
FETUS = LAYERS.index("fetus")

_CELL_CM, _BOTTOM_CM = 0.05, 12.0
# The fluence extrapolates to zero 2 A D above the skin. A is for a refractive index of 1.4 against air.
BOUNDARY_A = 2.95
# A mode that has fallen by e to this power at the nearest detector is left out.
_NEGLIGIBLE_DECAY = 18.0
# Water's absorption in 1/cm, good to about a tenth.
_WATER = {630: 0.003, 700: 0.006, 720: 0.011, 740: 0.026, 760: 0.028, 800: 0.022, 820: 0.026, 850: 0.043}
_WATER |= {900: 0.068, 920: 0.11, 940: 0.27, 960: 0.44}


def water_absorption(wavelength_nm: ArrayLike) -> Array:
    """Pure water's μa in 1/cm."""
    return np.asarray(np.interp(np.asarray(wavelength_nm, dtype=float), list(_WATER), list(_WATER.values())))


def reflectance(
    thickness_cm: ArrayLike, absorption: ArrayLike, scattering: ArrayLike, distances_cm: ArrayLike
) -> tuple[Array, Array]:
    """The light that leaves a layered medium at some distances from a narrow beam, and the path that it took.

    Solves ``-div(D grad Φ) + μa Φ = δ`` with ``D = 1 / (3 μs')``, for a point source ``1 / μs'`` deep. The modes
    ``ψ_n`` of the problem in depth, with eigenvalues ``k_n²``, give ``Φ(r, z) = Σ ψ_n(z) ψ_n(z0) K0(k_n r) / 2π``.
    The mean path within a layer is ``-d log Φ / d μa``, by first-order perturbation of the modes.

    Args:
        thickness_cm: Of all layers but the last, which is endless. Shape ``(layers - 1,)``.
        absorption: μa in 1/cm, shape ``(layers,)``.
        scattering: The reduced scattering μs' in 1/cm, shape ``(layers,)``.
        distances_cm: Shape ``(detectors,)``. Diffusion does not hold under about 0.5 cm.

    Returns:
        The share of the beam's power that leaves a cm² at each detector, shape ``(detectors,)``, and its mean path in
        cm within each layer, shape ``(detectors, layers)``.
    """
    absorption, scattering, distances = (np.asarray(v, dtype=float) for v in (absorption, scattering, distances_cm))
    edges = np.arange(0, _BOTTOM_CM + _CELL_CM / 2, _CELL_CM)
    tops = np.r_[0, np.cumsum(np.asarray(thickness_cm, dtype=float)), np.inf]
    shares = np.diff(edges.clip(tops[:-1, None], tops[1:, None])) / _CELL_CM
    diffusion = 1 / (3 * scattering @ shares)
    between = 2 / (1 / diffusion[:-1] + 1 / diffusion[1:]) / _CELL_CM
    escape = 1 / (2 * BOUNDARY_A + _CELL_CM / (2 * diffusion[0]))
    loss = np.r_[escape, between] + np.r_[between, 2 * diffusion[-1] / _CELL_CM] + absorption @ shares * _CELL_CM
    scale = 1 / np.sqrt(diffusion * _CELL_CM)
    squares, modes = linalg.eigh_tridiagonal(loss * scale**2, -between * scale[:-1] * scale[1:])
    modes *= scale[:, None]

    place = np.clip(1 / (scattering[0] * _CELL_CM) - 0.5, 0, len(modes) - 2)
    source = modes[int(place)] + place % 1 * (modes[int(place) + 1] - modes[int(place)])
    leaving, decay = escape * modes[0], np.sqrt(squares) * distances[:, None]
    radial = special.k0(decay) / (2 * np.pi)
    light = radial @ (leaving * source)
    # Of each pair of modes, one must reach the detectors. Pairs of which both do would count twice.
    kept = int(np.sum(np.sqrt(squares) <= np.sqrt(squares[0]) + _NEGLIGIBLE_DECAY / distances.min()))
    diagonal, gaps = np.arange(kept), squares - squares[:kept, None] + np.eye(kept, len(squares))
    steps = (radial[:, :kept, None] - radial[:, None]) / gaps
    steps[:, diagonal, diagonal] = (decay * special.k1(decay) / (4 * np.pi * squares))[:, :kept]
    pairs = np.outer(leaving[:kept], source) + np.outer(source[:kept], leaving)
    pairs[:, :kept] /= 2
    overlaps = (modes.T[:kept] * shares[:, None] * _CELL_CM) @ modes
    paths = np.tensordot(steps * pairs, overlaps, ((1, 2), (1, 2))) / light[:, None]
    return light, paths.clip(min=0)


@dataclass(frozen=True, kw_only=True)
class Layer:
    """One tissue.

    Args:
        haemoglobin_um: Total haemoglobin in µmol a litre of tissue.
        scattering: μs' at 800 nm in 1/cm.
        scattering_power: μs' falls with the wavelength to this power.
        water: Its share of the volume.
        pulsatility: The RMS share by which the pulse changes the haemoglobin, with arterial blood.
        extraction: The share of the arterial oxygen that the tissue's blood, mostly venous, has lost.
    """

    haemoglobin_um: float
    scattering: float
    scattering_power: float = 1.0
    water: float = 0.6
    pulsatility: float = 0.003
    extraction: float = 0.25

    def __post_init__(self) -> None:
        require_positive(haemoglobin_um=self.haemoglobin_um, scattering=self.scattering)
        require_within(0, 4, scattering_power=self.scattering_power)
        require_within(0, 1, water=self.water, pulsatility=self.pulsatility, extraction=self.extraction)

    def blood_absorption(self, wavelength_nm: float, saturation_pct: float | Array) -> float | Array:
        """The μa in 1/cm of the layer's haemoglobin, if all of it had this saturation."""
        oxy, deoxy = extinction([wavelength_nm])[0].tolist()
        return MOLAR * self.haemoglobin_um * (deoxy + saturation_pct / 100 * (oxy - deoxy))

    def optics(self, wavelength_nm: float, arterial_pct: float) -> tuple[float, float]:
        """μa and μs' in 1/cm."""
        water = self.water * water_absorption(wavelength_nm)
        blood = self.blood_absorption(wavelength_nm, arterial_pct * (1 - self.extraction))
        return float(blood + water), self.scattering * (wavelength_nm / 800) ** -self.scattering_power


@dataclass(frozen=True, kw_only=True)
class Anatomy:
    """A pregnant abdomen as four flat layers. The fetus is endless, and the abdominal wall fills what is left above it.

    Args:
        depth_mm: From the surface to the fetus.
        skin_mm: The skin's thickness.
        uterus_mm: The uterine wall's.
    """

    depth_mm: float
    skin_mm: float
    uterus_mm: float
    skin: Layer
    wall: Layer
    uterus: Layer
    fetus: Layer

    def __post_init__(self) -> None:
        require_positive(skin_mm=self.skin_mm, uterus_mm=self.uterus_mm)
        require_within(self.skin_mm + self.uterus_mm, 80, depth_mm=self.depth_mm)
        for name in LAYERS:
            require_type(name, getattr(self, name), Layer)

    @classmethod
    def draw(cls, rng: np.random.Generator, depth_mm: float | None = None) -> "Anatomy":
        """A random one, with the fetus 12 to 28 mm deep unless ``depth_mm`` is given. The ranges are assumptions."""
        drawn_mm = rng.uniform(12, 28)
        depth_mm = drawn_mm if depth_mm is None else depth_mm
        require_within(5, 80, depth_mm=depth_mm)

        def layer(haemoglobin_um: tuple[int, int], scattering: tuple[int, int], water: float, pulse: float) -> Layer:
            return Layer(
                haemoglobin_um=rng.uniform(*haemoglobin_um),
                scattering=rng.uniform(*scattering),
                scattering_power=rng.uniform(0.5, 1.5),
                water=water * rng.uniform(0.75, 1.25),
                pulsatility=pulse * 2 ** rng.uniform(-1.2, 1.2),
                extraction=rng.uniform(0.1, 0.35),
            )

        return cls(
            depth_mm=depth_mm,
            skin_mm=rng.uniform(1, 2.2),
            uterus_mm=min(rng.uniform(3, 9), 0.45 * depth_mm),
            skin=layer((20, 70), (12, 22), 0.5, 0.008),
            wall=layer((15, 50), (7, 13), 0.4, 0.005),
            uterus=layer((35, 90), (6, 11), 0.75, 0.005),
            fetus=layer((40, 110), (6, 15), 0.75, 0.005),
        )

    @property
    def layers(self) -> tuple[Layer, ...]:
        """In the order of `LAYERS`."""
        return self.skin, self.wall, self.uterus, self.fetus

    def reflectance(
        self, wavelength_nm: float, distances_cm: ArrayLike, maternal_pct: float, fetal_pct: float
    ) -> tuple[Array, Array]:
        """The function `reflectance` for this abdomen, at the mother's and the fetus's arterial saturations."""
        optics = [
            layer.optics(wavelength_nm, fetal_pct if number == FETUS else maternal_pct)
            for number, layer in enumerate(self.layers)
        ]
        absorption, scattering = np.transpose(optics)
        return self._solve(absorption, scattering, distances_cm)

    def _solve(self, absorption: Array, scattering: Array, distances_cm: ArrayLike) -> tuple[Array, Array]:
        thickness_mm = np.array([self.skin_mm, self.depth_mm - self.skin_mm - self.uterus_mm, self.uterus_mm])
        return reflectance(thickness_mm / 10, absorption, scattering, distances_cm)
