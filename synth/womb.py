"""A pregnant abdomen in three dimensions, and the ranges that random ones are drawn from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from synth.arrays import Array
from synth.checks import require_type, require_within
from synth.tissue import LAYERS, Anatomy, Layer
from synth.volumes import ACROSS_CM, ALONG_CM, between_knots, edges_down, solve

TISSUES = (*LAYERS, "muscle", "placenta", "fluid")

# The least, the most usual and the most, for each of `TISSUES`. They are assumptions around published values.
_TISSUES = {
    "haemoglobin_um": ((15, 8, 25, 30, 35, 70, 0.01), (40, 34, 60, 90, 70, 150, 0.1), (90, 60, 130, 150, 150, 300, 3)),
    "scattering": ((10, 6, 5, 5, 4, 5, 0.2), (17, 10.5, 8.5, 10, 7, 8, 2), (25, 16, 14, 20, 11, 14, 6)),
    "scattering_power": (
        (0.4, 0.3, 0.4, 0.4, 0.4, 0.4, 0),
        (1.3, 0.6, 1.1, 1.1, 1.1, 1.1, 0),
        (1.9, 1.5, 1.7, 1.7, 1.7, 1.7, 1.5),
    ),
    "water": (
        (0.3, 0.1, 0.55, 0.55, 0.55, 0.6, 0.95),
        (0.55, 0.35, 0.8, 0.8, 0.75, 0.85, 0.99),
        (0.75, 0.65, 0.95, 0.95, 0.85, 0.95, 1),
    ),
    "pulsatility": (
        (0.003, 0.002, 0.002, 0.002, 0.001, 0.0003, 1e-9),
        (0.008, 0.005, 0.005, 0.004, 0.003, 0.001, 1e-9),
        (0.02, 0.012, 0.012, 0.012, 0.01, 0.005, 1e-9),
    ),
    "extraction": ((0,) * 7, (0.28, 0.28, 0.28, 0.38, 0.28, 0.25, 0.2), (0.4,) * 7),
}
_BY_LOGARITHM = "haemoglobin_um", "scattering", "pulsatility"
# From the skin down: the least and the most in mm, and the share of abdomens that have it.
_THICKNESSES = {
    "wall_mm": (2, 22, 1),
    "muscle_mm": (1.5, 9, 0.4),
    "uterus_mm": (2, 11, 1),
    "placenta_mm": (3, 18, 0.25),
    "fluid_mm": (0.5, 12, 0.7),
}
_PLACENTA_CM, _FLAT_CM = 9.0, 1000.0  # radii
_INTO_CM = np.array([0, 0.12, 0.3, 0.56])  # thin cells, since light fades fast within the fetus
_THINNEST_CM, _DARK = 1e-9, 1e-40


@dataclass(frozen=True, kw_only=True)
class Womb(Anatomy):
    """An `Anatomy` with a fetus of its own size and place, in amniotic fluid under a domed uterus.

    The fetus is an ellipsoid: a head if its radii are alike, and a trunk if one is long. ``depth_mm`` and all
    thicknesses hold at its highest point, and the abdominal wall's fat fills what the others leave.

    Args:
        muscle_mm: Between the fat and the uterus.
        placenta_mm: At the middle of a placenta of 18 cm on the near wall. Only the mother's blood pulses in it.
        fluid_mm: Between the uterus, or the placenta, and the fetus.
        length_cm: The fetus's radius along the probe.
        width_cm: Its radius across the probe.
        along_cm: From the light source to its highest point, towards the detectors.
        across_cm: From the probe's line to that point.
        dome_cm: From there along the probe to the top of the uterus.
        placenta_cm: Likewise to the middle of the placenta.
        uterus_curvature: In 1/cm.
        skin_curvature: Along the probe, in 1/cm.

    Example:
        >>> light, paths_cm = Womb.draw(np.random.default_rng(0), depth_mm=18).reflectance(850, [3, 7], 98, 45)
        >>> light.shape, paths_cm.shape
        ((2,), (2, 7))
    """

    muscle: Layer
    placenta: Layer
    fluid: Layer
    muscle_mm: float = 0
    placenta_mm: float = 0
    fluid_mm: float = 0
    length_cm: float = 4.5
    width_cm: float = 4.5
    along_cm: float = 4
    across_cm: float = 0
    dome_cm: float = 0
    placenta_cm: float = 0
    uterus_curvature: float = 0
    skin_curvature: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in TISSUES:
            require_type(name, getattr(self, name), Layer)
        require_within(0, 80, muscle_mm=self.muscle_mm, placenta_mm=self.placenta_mm, fluid_mm=self.fluid_mm)
        above_mm = self.skin_mm + self.muscle_mm + self.uterus_mm + self.placenta_mm + self.fluid_mm
        require_within(above_mm, 80, depth_mm=self.depth_mm)
        require_within(0.5, np.inf, length_cm=self.length_cm, width_cm=self.width_cm)
        places = {name: getattr(self, name) for name in ("along_cm", "across_cm", "dome_cm", "placenta_cm")}
        require_within(-30, 30, **places)
        require_within(0, 0.5, uterus_curvature=self.uterus_curvature)
        require_within(0, 0.1, skin_curvature=self.skin_curvature)

    @classmethod
    def draw(cls, rng: np.random.Generator, depth_mm: float | None = None) -> "Womb":
        """A random one, with the fetus mostly 10 to 40 mm deep unless ``depth_mm`` is given."""
        if depth_mm is not None:
            require_within(5, 80, depth_mm=depth_mm)
        shape, tissues = draw_shapes(rng, 1, depth_mm), draw_tissues(rng, 1)
        layers = {
            name: Layer(**{key: float(values[0, number]) for key, values in tissues.items()})
            for number, name in enumerate(TISSUES)
        }
        return cls(**{key: float(values[0]) for key, values in shape.items()}, **layers)  # type: ignore[arg-type]

    @property
    def layers(self) -> tuple[Layer, ...]:
        """In the order of `TISSUES`."""
        return tuple(getattr(self, name) for name in TISSUES)

    def _solve(self, absorption: Array, scattering: Array, distances_cm: ArrayLike) -> tuple[Array, Array]:
        light, paths = solve(*cells_of(vars(self)), absorption, scattering, self.skin_curvature)
        spline = between_knots(distances_cm)
        return np.exp(spline @ np.log(light.clip(_DARK))), np.exp(spline @ np.log(paths.clip(_THINNEST_CM)))


def cells_of(shape: dict[str, float]) -> tuple[Array, Array]:
    """For the numbers of a `Womb`, how much of each cell each of `TISSUES` fills, and the cells' edges downwards."""
    along, across = (edges[:-1] + np.diff(edges) * np.array([[0.25], [0.75]]) for edges in (ALONG_CM, ACROSS_CM))
    x, y = along[:, None, :, None] - shape["along_cm"], across[:, None] - shape["across_cm"]
    skin, muscle, uterus, placenta, fluid, depth = (
        shape[f"{name}_mm"] / 10 for name in ("skin", "muscle", "uterus", "placenta", "fluid", "depth")
    )
    sag = shape["uterus_curvature"] / 2 * ((x - shape["dome_cm"]) ** 2 + y**2 - shape["dome_cm"] ** 2)
    inside = depth - fluid - placenta + sag
    lining = inside + placenta * (1 - ((x - shape["placenta_cm"]) ** 2 + y**2) / _PLACENTA_CM**2).clip(min=0)
    radius = min(shape["length_cm"], shape["width_cm"])
    half = radius * np.sqrt((1 - (x / shape["length_cm"]) ** 2 - (y / shape["width_cm"]) ** 2).clip(min=0))
    middle = depth + radius
    tops = [0, skin, inside - uterus - muscle, inside - uterus, inside, lining, middle - half, middle + half, np.inf]
    bounds = np.maximum.accumulate(np.stack(np.broadcast_arrays(*tops), -1), -1)
    down = edges_down(np.r_[skin / 2, skin, depth - np.cumsum([fluid, placenta, uterus, muscle]), depth + _INTO_CM])
    above = np.minimum(bounds[..., None, :], down[:, None]).mean((0, 1))
    stacked = np.diff(np.diff(above, axis=-2)) / np.diff(down)[:, None]
    names = "skin", "wall", "muscle", "uterus", "placenta", "fluid", "fetus", "fluid"
    return stacked.clip(min=0) @ np.equal.outer(names, TISSUES), down


def draw_shapes(rng: np.random.Generator, count: int, depth_mm: float | Array | None = None) -> dict[str, Array]:
    """The numbers of ``count`` random `Womb`: heads, trunks that lie either way, and a fifth of flat layers."""

    def spread(low: float, high: float) -> Array:
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    kind = rng.choice(["head", "along", "across", "flat"], count, p=[0.45, 0.2, 0.15, 0.2])
    curved, radius_cm, skin_mm = kind != "flat", rng.uniform(2.8, 6, count), rng.uniform(1, 2.6, count)
    layers = {
        name: spread(low, high) * (rng.random(count) < share) for name, (low, high, share) in _THICKNESSES.items()
    }
    layers["fluid_mm"] *= curved | (rng.random(count) < 0.4)
    under_mm = np.sum(list(layers.values()), 0)
    depths_mm = skin_mm + under_mm if depth_mm is None else depth_mm + 0 * skin_mm
    del layers["wall_mm"]
    radii = {
        name: np.where(curved, radius_cm * np.where(kind == long, spread(2, 8), spread(1, 1.25)), _FLAT_CM)
        for name, long in (("length_cm", "along"), ("width_cm", "across"))
    }
    return {
        "depth_mm": depths_mm,
        "skin_mm": skin_mm,
        **{name: mm * (depths_mm - skin_mm) / under_mm for name, mm in layers.items()},
        **radii,
        "along_cm": rng.triangular(-1, 4, 10, count),
        "across_cm": rng.uniform(0, 3, count) * curved * (rng.random(count) < 0.12),
        "dome_cm": rng.uniform(-3, 3, count),
        "placenta_cm": rng.triangular(-8, 0, 8, count),
        "uterus_curvature": curved * rng.uniform(-0.02, 0.14, count).clip(min=0),
        "skin_curvature": curved * rng.uniform(-0.06, 0.09, count).clip(min=0),
    }


def draw_tissues(rng: np.random.Generator, count: int, *, evenly: bool = False) -> dict[str, Array]:
    """The arguments of `Layer` for ``count`` random `Womb`, each of shape ``(count, tissues)``.

    Each has a triangular distribution, or with ``evenly`` is as likely anywhere in its range.
    """
    drawn = {}
    for name, table in _TISSUES.items():
        low, usual, high = np.log(table) if name in _BY_LOGARITHM else np.array(table)
        share, peak = rng.random((count, len(TISSUES))), (usual - low) / (high - low + 1e-12)
        if not evenly:
            share = np.where(share < peak, np.sqrt(share * peak), 1 - np.sqrt((1 - share) * (1 - peak)))
        values = low + (high - low) * share
        drawn[name] = np.exp(values) if name in _BY_LOGARITHM else values
    return drawn
