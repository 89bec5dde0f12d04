"""Make sheets of the named arrays of a NumPy, MATLAB or HDF5 file, with what its small variables say of them."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.table import Column, Sheet, array_sheet
from dqpp.recording import Floats
from dqpp.validation import notices

MAX_VARIABLES = 50_000
SMALL = limits.MAX_CHANNELS
"""Text with more entries than this describes no channels."""

_RATE = r"(fs|sr|sfreq|s_?rate|fsample|sampl(e|ing)_?(rate|freq(uency)?))(_?hz)?"
_LABELS = r"(ch|chan|channel)_?(names?|labels?)|channels|labels?|names|columns"
_SETTINGS = re.compile(r"(hdr|header|info|meta\w*|params?|settings)\.", re.IGNORECASE)
_UNITS = r"units?"
_WAVELENGTHS = r"wavelengths?(_nm)?"


class Array(NamedTuple):
    """Real numbers with time along the longest axis. ``open()`` gives something that can be sliced like them.

    Its name has the structures that hold it, as ``a.b.c``, and is empty for a file's only array.
    """

    name: str
    shape: tuple[int, ...]
    open: Callable[[], Any]

    @property
    def rows(self) -> int:
        return max(self.shape)

    @property
    def width(self) -> int:
        return math.prod(self.shape) // self.rows

    def fill(self, places: Sequence[int], data: Floats) -> None:
        fill_from(self.open(), self.shape.index(self.rows), places, data)


def fill_from(values: Any, axis: int, places: Sequence[int], data: Floats) -> None:
    """Read the first samples of some channels of an array in parts, of whole chunks if it has any."""
    width, unit = math.prod(values.shape) // values.shape[axis], (getattr(values, "chunks", None) or [1] * 32)[axis]
    step, stop = unit * max(1, limits.BLOCK_VALUES // unit // min(8, width)), data.shape[1]
    for first in range(0, stop, step):
        part = np.moveaxis(values[(slice(None),) * axis + (slice(first, min(first + step, stop)),)], axis, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            data[:, first : first + step] = part.reshape(width, -1)[list(places)]


@dataclass
class Variables:
    """What a file holds: ``arrays`` of samples, ``facts`` such as numbers and texts, and what is ``unusable``."""

    path: Path
    arrays: list[Array] = field(default_factory=list)
    facts: dict[str, list[Any]] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, shape: tuple[int, ...], dtype: np.dtype, open: Callable[[], Any]) -> None:
        """Sort one variable. Only a small one is read now."""
        limits.check_size(self.path, len(self.arrays) + len(self.facts), MAX_VARIABLES, "variables")
        name, size = names.tidy(name), math.prod(shape)
        if dtype.names:
            for part in dtype.names:
                inner = dtype[part]
                self.add(joined(name, part), shape + inner.shape, inner.base, partial(lambda key: open()[key], part))
        elif dtype.kind not in "iufSU":
            self.unusable[name] = {"c": "complex numbers", "b": "true or false"}.get(dtype.kind, "no plain numbers")
        elif dtype.kind in "SU" or size == 1 or re.fullmatch(_WAVELENGTHS, _leaf(name)):
            if 0 < size <= SMALL and size * dtype.itemsize <= limits.LONGEST_FILE_LINE:
                self.facts[name] = as_plain(open()[()])
        elif sum(length > 1 for length in shape) > 2:
            self.unusable[name] = f"shape {shape}"
        elif size:
            self.arrays.append(Array(name, shape, open))

    def sheets(self) -> list[Sheet]:
        """A sheet for each set of arrays that share a length, a rate and a time vector."""
        if not self.arrays:
            found = "".join(f" {name or 'Its array'} has {why}." for name, why in list(self.unusable.items())[:5])
            raise InputError(f"{self.path} holds no vector or matrix of real numbers.{found} Save the samples as one.")
        limits.check_channels(self.path, sum(array.width for array in self.arrays))
        limits.check_values(self.path, 1, max(array.rows for array in self.arrays))
        vectors = {a: array_sheet(self.path, self._head(a), a.rows, a.fill, None) for a in self.arrays if a.width == 1}
        clocks = [array for array, sheet in vectors.items() if sheet.columns[0].is_time()]
        groups: dict[tuple[int, float | None, Array | None], list[Array]] = {}
        for array in self.arrays:
            if array not in clocks:
                clock = max((c for c in clocks if c.rows == array.rows), key=lambda c: _kinship(c, array), default=None)
                fs = self._number(array, _RATE)
                groups.setdefault((array.rows, fs if fs and fs > 0 else None, clock), []).append(array)
        # A file of time vectors alone is refused later, by their names.
        groups = groups or {(clock.rows, None, clock): [] for clock in clocks}
        return [self._sheet([clock, *found] if clock else found, fs) for (_, fs, clock), found in groups.items()]

    def _near(self, array: Array, pattern: str) -> list[list[Any]]:
        """The facts of such a name that are nearest: the array's own, its siblings', or those of what holds it."""
        home, _, leaf = array.name.rpartition(".")
        leaf = re.escape(leaf.lower())
        scopes = [(array.name, pattern), (home, f"{leaf}_?({pattern})|({pattern})_?{leaf}"), (home, pattern)]
        while home:
            scopes.append((home := home.rpartition(".")[0], pattern))
        for scope, wanted in scopes:
            near = [name for name in self.facts if name.rpartition(".")[0] == scope]
            if found := [self.facts[name] for name in near if re.fullmatch(wanted, _leaf(name))]:
                return found
        # Settings are often kept in a structure beside the samples, such as hdr.fs.
        loose = filter(_SETTINGS.match, self.facts)
        return [self.facts[name] for name in loose if re.fullmatch(pattern, _leaf(name))]

    def _number(self, array: Array, pattern: str) -> float | None:
        found = {fact[0] for fact in self._near(array, pattern) if len(fact) == 1 and isinstance(fact[0], int | float)}
        if len(found) > 1:
            low, high = min(found), max(found)
            notices.warn(f"{self.path} states both {low:g} and {high:g} for {array.name}. Neither is used.")
        return float(found.pop()) if len(found) == 1 and math.isfinite(min(found)) else None

    def _each(self, array: Array, pattern: str, kind: Any) -> list[Any]:
        found = (fact for fact in self._near(array, pattern) if all(isinstance(entry, kind) for entry in fact))
        return next((fact for fact in found if len(fact) == array.width), [])

    def _head(self, array: Array) -> list[Column]:
        home, _, leaf = array.name.rpartition(".")
        # Names and units beside several arrays do not say which they belong to.
        peers = [other for other in self.arrays if other.name.rpartition(".")[0] == home and other.width == array.width]
        near = replace(self, facts={k: v for k, v in self.facts.items() if len(peers) == 1 or leaf in k})
        labels = near._each(array, _LABELS, str)
        if array.width == 1 and leaf and not (labels and leaf == "data"):
            labels, prefix = [leaf], home
        else:
            prefix = home if labels and len(peers) == 1 else array.name
        labels = names.distinct(labels or [""] * array.width)
        units = near._each(array, _UNITS, str) or near._each(array._replace(shape=(1,)), _UNITS, str) * array.width
        wavelengths_nm = near._each(array, _WAVELENGTHS, int | float) or [math.nan] * array.width
        said = zip(labels, units or [""] * array.width, wavelengths_nm, strict=True)
        return [Column(label, unit, prefix=prefix and f"{prefix}.", wavelength_nm=nm) for label, unit, nm in said]

    def _sheet(self, arrays: Sequence[Array], fs: float | None) -> Sheet:
        homes = [(array, place) for array in arrays for place in range(array.width)]

        def fill(places: Sequence[int], data: Floats) -> None:
            for array, group in itertools.groupby((homes[place] for place in places), lambda home: home[0]):
                inner = [place for _, place in group]
                array.fill(inner, data[: len(inner)])
                data = data[len(inner) :]

        last, listed = arrays[-1], [column for array in arrays for column in self._head(array)]
        return array_sheet(self.path, listed, last.rows, fill, fs, start_s=self._number(last, "start_s") or 0.0)


def joined(home: str, name: object) -> str:
    return f"{home}.{name}" if home else str(name)


def as_plain(values: Any) -> list[Any]:
    """The entries of an array or a data set as Python's own, with bytes as text."""
    return [v.decode(errors="replace") if isinstance(v, bytes) else v for v in np.ravel(values).tolist()]


def _leaf(name: str) -> str:
    return re.sub(r"[ -]", "_", name.rpartition(".")[2].lower())


def _kinship(clock: Array, array: Array) -> tuple[int, bool, bool]:
    """How likely a time vector is an array's own: by the structures they share, and by its name."""
    homes = zip(clock.name.split(".")[:-1], array.name.split("."), strict=False)
    shared = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], homes))
    return shared, shared == clock.name.count("."), _leaf(array.name) in _leaf(clock.name).split("_")
