"""Tables in which several sensors take turns, each on rows of its own."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dqpp.io.table import Column, Sheet, Table
from dqpp.io.time.grid import Mask
from dqpp.recording import runs

_SENSOR = re.compile(r"((data|sensor|signal|channel|stream)[ _]?)?(type|name|id|tag|kind|source)?|1|2", re.IGNORECASE)
_MOST_SENSORS = 16
_TURNS = 5
_SHARED = 0.6


def by_name(sheet: Sheet) -> list[Sheet]:
    """A sheet for each sensor, if a column says whose each row is."""
    for label in (column for column in sheet.head.columns if column.is_label and _SENSOR.fullmatch(column.name)):
        texts, counts = np.array(label.texts), Counter(label.texts)
        takes_turns = np.sum(texts[1:] != texts[:-1]) >= 2 * _TURNS and 1 < len(counts) <= _MOST_SENSORS
        # A word after the numbers is a remark, unless its column is called otherwise.
        is_last = label.name.isdecimal() and label.number == sheet.head.columns[-1].number
        if takes_turns and "" not in counts and not is_last and not _is_one_signal(sheet.head, label):
            whose = np.array(sheet.read([label]).columns[0].texts, dtype=object)
            return [_named(_rows_where(sheet, whose == name), name) for name in counts]
    return [sheet]


def _is_one_signal(head: Table, label: Column) -> bool:
    """Whether the values run on where the label changes, as they do where it only marks beats or states."""
    if re.search("sensor|channel", label.name, re.IGNORECASE):
        return False
    values, texts = head.columns[-1].values, np.array(label.texts)
    across = np.abs(np.diff(values))[texts[1:] != texts[:-1]].mean()
    return any(
        across < 0.6 * np.abs(np.diff(own)).mean() for n in set(texts) if len(own := values[texts == n]) > _TURNS
    )


def _named(sheet: Sheet, name: str) -> Sheet:
    filled = [column for column in sheet.head.columns if column.is_label or _filled(column).any()]
    return replace(sheet, head=replace(sheet.head, columns=filled)).titled(name)


def turns(columns: Sequence[Column]) -> list[Column]:
    """For each column, the first of those that are filled on the same rows. All share one unless they take turns."""
    firsts: list[Column] = []
    found = []
    for column in columns:
        if not (first := next((other for other in firsts if not _alternate(column, other)), None)):
            firsts.append(first := column)
        found.append(first)
    return found


def own_rows(sheet: Sheet, clock: Column | None, chosen: Sequence[Column]) -> Sheet:
    """The sheet without the rows that belong to other sensors than the chosen, or to faster ones."""
    filled = _any_filled(chosen)
    if filled.all():
        return sheet
    stretches = runs(filled)
    is_slower = clock is not None and len(stretches) >= 2 * _TURNS and filled.sum() == len(stretches)
    if not is_slower and not any(_alternate(chosen[0], other) for other in sheet.head.columns if other is not clock):
        return sheet
    own = _rows_where(sheet, _any_filled(sheet.read(chosen).columns))
    # A counter of all rows would show the others' as losses.
    numbers = {column.number for column in [*chosen, *filter(None, [clock])]}
    return replace(own, head=replace(own.head, columns=[c for c in own.head.columns if c.number in numbers]))


def _filled(column: Column) -> Mask:
    return ~np.isnan(column.values)


def _any_filled(columns: Sequence[Column]) -> Mask:
    return np.asarray(np.any([_filled(column) for column in columns], axis=0))


def _alternate(one: Column, other: Column) -> bool:
    first, second = _filled(one), _filled(other)
    apart = np.sum(first & second) <= _SHARED * min(first.sum(), second.sum())
    return bool(apart) and min(len(runs(first)), len(runs(second))) >= _TURNS


def _rows_where(sheet: Sheet, mask: Mask) -> Sheet:
    """The rate that the file states is that of all rows, and so not of these."""

    def kept(table: Table) -> Table:
        own = mask[: len(table.lines)]
        columns = [replace(column, values=column.values[own], texts=()) for column in table.columns]
        return replace(table, columns=columns, lines=np.asarray(table.lines)[own], fs=None)

    return replace(sheet, head=kept(sheet.head), rows=int(mask.sum()), read=lambda columns: kept(sheet.read(columns)))
