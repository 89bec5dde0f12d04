"""A file of oxygen saturations: blood draws, or a reference oximeter."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io.names import folded
from dqpp.io.sidecars.traces import read_table, trace_times
from dqpp.io.table import Column, Table
from dqpp.io.text.layout import FOUND, Layout
from dqpp.recording import Floats

_NAME = re.compile(r"s[apv]?[o0] ?2|sat(uration)?\b", re.IGNORECASE)
_ABOUT = re.compile("status|quality|confidence|flag|alarm", re.IGNORECASE)
_USUAL = "sao2_pct"


def read_saturation(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    start_s: float = 0.0,
    clock_s: float | None = None,
    fs: float | None = None,
    layout: Layout = FOUND,
) -> tuple[Floats, Floats]:
    """Read times in seconds and saturations in per cent, both of shape ``(rows,)``. Zeros and blanks are dropped.

    The ``column`` is by default ``sao2_pct``, or the only one that can be meant. Rows may have any spacing, or come at
    ``fs`` Hz without a time column. Clock times and dates are put on the clock of the `Recording` that has this
    ``start_s`` and ``clock_s``. If it has none, their first row is at ``start_s``.
    """
    table = read_table(Path(path), layout)
    others, rows, time_s = trace_times(table, f"time_s,{_USUAL}", (start_s, clock_s), fs)
    chosen = _choose(table, others) if column is None else table.find(column, others)
    pct = chosen.numbers()[rows]
    if (wrong := (pct < 0) | (pct > 100)).any():
        raise InputError(
            f"{table.path} has {pct[wrong][0]:g} on {table.place(rows[wrong][0])}, in column {chosen.name}, but a "
            "saturation lies between 0 and 100 %. Mark a loss with 0 or a blank, or choose another sao2_column=."
        )
    if not (known := pct > 0).any():
        raise InputError(f"{table.path}: column {chosen.name} is 0 or blank throughout. Choose another sao2_column=.")
    if pct[known].max() <= 1:
        raise InputError(
            f"{table.path}: column {chosen.name} never exceeds 1, so it seems to hold fractions. Multiply it by 100."
        )
    return time_s[known], pct[known]


def is_saturation(column: Column) -> bool:
    return not column.is_label and bool(_NAME.search(folded(column.name))) and not _ABOUT.search(column.name)


def _choose(table: Table, others: Sequence[Column]) -> Column:
    if not others:
        raise InputError(f"{table.path} holds only times. Add a column {_USUAL}.")
    numeric = [column for column in others if not column.is_label]
    named = list(filter(is_saturation, numeric))
    usual = [column for column in named if column.name.casefold() == _USUAL]
    # A column that is alone but named as something else, such as a heart rate, must not pass for a saturation.
    unnamed = numeric if all(column.name.isdecimal() for column in numeric) else []
    for found in (usual, named, unnamed):
        if len(found) == 1:
            return found[0]
    count = "several columns that may hold the saturation" if named else f"no column {_USUAL}"
    raise InputError(
        f"{table.path} has {count}. Name one with sao2_column=, from: "
        f"{', '.join(column.name for column in named or numeric or others)}."
    )
