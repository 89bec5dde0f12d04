"""MATLAB files up to version 7, through SciPy. Those of version 7.3 are HDF5."""

import math
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from dqpp.io import limits
from dqpp.io.formats.matlab_elements import list_variables
from dqpp.io.formats.numpy import MappedArray
from dqpp.io.formats.variables import SMALL, Variables, joined
from dqpp.io.table import Sheet


@contextmanager
def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The variables of a file, with the fields of structures named as ``a.b.c``."""
    with path.open("rb") as file:
        version = matlab.matfile_version(file)[0]
    if version == 2:
        from dqpp.io.formats import hdf5

        with hdf5.open_sheets(path) as sheets:
            yield sheets
        return
    found = Variables(path)
    with path.open("rb") as file:
        # SciPy cannot list a file of version 5 to 7 that holds an object, such as a string or a table.
        listed = list_variables(path) if version else [(*v[:2], v[2] != "sparse") for v in matlab.whosmat(file)]
    with tempfile.TemporaryDirectory() as scratch:
        for name, shape, is_plain in listed:
            if not is_plain:
                found.unusable[name] = "a MATLAB object, such as a table, or is sparse or logical"
            elif name:  # the one without holds the objects' contents
                limits.check_values(path, 1, math.prod(shape))
                _walk(found, name, _load(path, name), Path(scratch))
        yield found.sheets()


def _load(path: Path, name: str) -> Any:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        return matlab.loadmat(file, variable_names=[name])[name]


def _walk(found: Variables, name: str, value: Any, scratch: Path) -> None:
    if type(value) is not np.ndarray or (value.dtype.hasobject and value.size > SMALL):
        found.unusable[name] = "a MATLAB object, such as a table, or too many cells"
    elif value.dtype.names:
        for number, record in enumerate(value.flat, 1):
            for field in value.dtype.names:
                _walk(found, joined(joined(name, number) if value.size > 1 else name, field), record[field], scratch)
    elif value.dtype.kind in "iuf" and value.size > SMALL:
        # SciPy reads a variable whole. From a file of its own, an array can be read in parts, and only if it is chosen.
        np.save(copy := scratch / f"{len(found.arrays)}.npy", value)
        found.add(name, value.shape, value.dtype, partial(MappedArray, copy))
    elif not value.dtype.hasobject:
        found.add(name, value.shape, value.dtype, value.view)
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in value.flat):
        found.facts[name] = ["".join(cell.flat) for cell in value.flat]
    else:
        for number, cell in enumerate(value.flat, 1):
            _walk(found, joined(name, number), cell, scratch)
