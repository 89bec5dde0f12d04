"""HDF5, through ``h5py``, and MATLAB 7.3, which is HDF5. Nothing that lies in another file is opened."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.io.formats.variables import MAX_VARIABLES, SMALL, Variables, as_plain, joined
from dqpp.io.table import Sheet

_MATLAB_PLAIN = ("double", "single", "int", "uint", "char", "cell", "struct")


def open_file(path: Path) -> Any:
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=0)  # whole pieces are read, so none is needed twice
    except OSError as error:
        if "truncated" in str(error):
            raise InputError(f"{path} is shorter than its header says. Copy it again.") from None
        raise


def members(group: Any) -> dict[str, Any]:
    """The groups and data sets that are stored in a group itself."""
    # A soft link may lead through an external one.
    held = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    return {name: node for name, node in held.items() if _is_here(node)}


def checked(path: Path, dataset: Any) -> Any:
    """A data set, unless one of the chunks that it is unpacked in is over the limit."""
    limits.check_values(path, 1, math.prod(dataset.chunks or ()) * max(1, dataset.dtype.itemsize // 8))
    return dataset


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The data sets of a file, each named by its groups as ``a.b.c``."""
    with open_file(path) as file:
        found = Variables(path)
        _walk(found, "", file, set())
        yield found.sheets()


def _is_here(node: Any) -> bool:
    is_data = isinstance(node, h5py.Dataset) and node.shape is not None
    return isinstance(node, h5py.Group) or (is_data and not node.is_virtual and not node.external)


def _walk(found: Variables, name: str, node: Any, seen: set[Any]) -> None:
    if node.id in seen:
        return
    seen.add(node.id)
    limits.check_size(found.path, len(seen), MAX_VARIABLES, "variables")
    for key in node.attrs:
        with suppress(OSError, TypeError):  # of a type that NumPy lacks
            if (values := np.ravel(node.attrs[key])).dtype.kind in "iufSUO" and 0 < len(values) <= SMALL:
                found.facts[joined(name, key)] = as_plain(values)
    kind = as_plain(node.attrs.get("MATLAB_class", "double"))[0]
    if not str(kind).startswith(_MATLAB_PLAIN) or "MATLAB_sparse" in node.attrs or "MATLAB_empty" in node.attrs:
        found.unusable[name] = f"MATLAB's class {kind!r}, or is sparse or empty"
    elif isinstance(node, h5py.Group):
        held = members(node)
        for key in (key for key in node if not key.startswith("#")):
            if key in held:
                _walk(found, joined(name, key), held[key], seen)
            else:
                found.unusable[joined(name, key)] = "a link, which is not followed"
    elif kind == "char" or h5py.check_string_dtype(node.dtype):
        found.facts[name] = _texts(node)
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and node.size <= SMALL:
        _walk_cells(found, name, node, seen)
    else:
        found.add(name, node.shape, node.dtype, lambda: checked(found.path, node))


def _walk_cells(found: Variables, name: str, node: Any, seen: set[Any]) -> None:
    """MATLAB keeps the entries of cell arrays and of arrays of structures elsewhere in the file."""
    cells = [cell for reference in np.ravel(node[()]) if reference and _is_here(cell := node.file[reference])]
    if all(as_plain(cell.attrs.get("MATLAB_class")) == ["char"] for cell in cells):
        found.facts[name] = ["".join(_texts(cell)) for cell in cells]
        return
    home, _, field = name.rpartition(".")
    for number, cell in enumerate(cells, 1):
        is_cell = "MATLAB_class" in node.attrs
        _walk(found, joined(name, number) if is_cell else joined(joined(home, number), field), cell, seen)


def _texts(node: Any) -> list[str]:
    if node.size * node.dtype.itemsize > limits.LONGEST_FILE_LINE or "MATLAB_empty" in node.attrs:
        return []
    if h5py.check_string_dtype(node.dtype):
        return as_plain(node[()])
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(node[()]).T]
