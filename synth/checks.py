"""Checks of settings. Each raises ``ValueError`` with the setting's name."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from synth.arrays import Array


def require_within(low: float, high: float, /, **settings: object) -> None:
    """Require finite numbers from ``low`` to ``high``, ends included."""
    for name, value in settings.items():
        if not low <= _number(name, value) <= high:
            allowed = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise ValueError(f"{name} must be {allowed}, not {value}.")


def require_finite(**settings: object) -> None:
    require_within(-math.inf, math.inf, **settings)


def require_not_negative(**settings: object) -> None:
    require_within(0, math.inf, **settings)


def require_positive(**settings: object) -> None:
    for name, value in settings.items():
        if _number(name, value) <= 0:
            raise ValueError(f"{name} must be above 0, not {value}.")


def require_whole(**settings: object) -> None:
    for name, value in settings.items():
        if not isinstance(value, Integral) or int(value) < 0:
            raise ValueError(f"{name} must be a whole number, 0 or more, not {value!r}.")


def require_level(**settings: object) -> None:
    """Require levels in dB whose power float64 holds with ease."""
    require_within(-300, 300, **settings)


def require_type(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        allowed = " or ".join(f"synth.{kind.__name__}" for kind in kinds)
        raise ValueError(f"{name} must be a {allowed}, not {type(value).__name__}. In a config, give it a _target_.")


def finite_array(name: str, values: ArrayLike, dimensions: tuple[int, ...] = (1,)) -> Array:
    """Copy values into a float64 array that is finite, not empty, and has an allowed number of dimensions."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, with rows of one length.") from None
    if array.ndim not in dimensions or not array.size:
        allowed = " or ".join(f"{count}-D" for count in dimensions)
        raise ValueError(f"{name} must be a {allowed} array with values in it, not one of shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite values. Cut them out or fill them in.")
    return array


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)
