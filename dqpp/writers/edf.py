"""Write EDF+ through ``edfio``. What EDF has no field for goes into its free text, where our reader finds it."""

import datetime
import math
import os
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import IO
from urllib.parse import quote

import edfio
import numpy as np

from dqpp.errors import InputError
from dqpp.io import names
from dqpp.io.formats.edf import FULL_NAME, GAP, HEADER_BYTES, LENGTH, START
from dqpp.io.time.clocks import has_date
from dqpp.recording import Floats, runs

_DIGITAL = (-32768, 32767)
_FIELD = 8
_LABEL = 16
_TRANSDUCER = 80
_YEARS = range(1985, 2085)


def write_edf(
    path: Path,
    columns: Mapping[str, Floats],
    fs: float,
    start_s: float,
    units: Sequence[str],
    clock_s: float | None = None,
) -> None:
    """Write each column in 16 bits over its own range, with an annotation for each gap. Times are a `Recording`'s."""
    (count, duration_s), length = _record(fs), len(next(iter(columns.values())))
    padded, labels = math.ceil(length / count) * count, _labels(list(columns))
    signals, ranges, gaps = [], [], {}
    for (name, values), label, unit in zip(columns.items(), labels, units, strict=True):
        known = np.isfinite(values)
        ranges.append(_range(values[known]))
        low, high = map(float, ranges[-1])
        # Other programs see a gap as the level nearest to zero.
        filled = np.pad(np.where(known, values, 0), (0, padded - length)).clip(low, high)
        digital = _DIGITAL[0] + np.round((filled - low) / (high - low) * (_DIGITAL[1] - _DIGITAL[0]))
        full = FULL_NAME + quote(name, safe=" []()/:", errors="replace")
        signal = edfio.EdfSignal(digital, count / duration_s, label=label, physical_range=_DIGITAL)
        signal.transducer_type = full if len(full) <= _TRANSDUCER else FULL_NAME + label
        signal.physical_dimension = _unit(unit)
        signals.append(signal)
        gaps[f"{GAP}@@{label}"] = runs(np.r_[~known, np.ones(padded - length, bool)]).tolist()
    if all(edges == (first := next(iter(gaps.values()))) for edges in gaps.values()):
        gaps = {GAP: first}
    rate = count / duration_s
    spans = ((start / rate, (end - start) / rate, text) for text, edges in gaps.items() for start, end in edges)
    notes = [edfio.EdfAnnotation(round(onset_s, 9), round(length_s, 9), text) for onset_s, length_s, text in spans]
    day, time = _start(start_s, clock_s)
    about = edfio.Recording(startdate=day, additional=[f"{START}{start_s:.9f}", f"{LENGTH}{length}"])
    edfio.Edf(signals, recording=about, starttime=time, data_record_duration=duration_s, annotations=notes).write(path)
    # The library writes ranges without exponents, which leaves no digits for signals of a few µV given in volts.
    with path.open("r+b") as file:
        for side in (0, 1):
            file.seek(HEADER_BYTES + (len(signals) + 1) * (_LABEL + _TRANSDUCER + _FIELD * (1 + side)))
            file.write("".join(bounds[side].ljust(_FIELD) for bounds in ranges).encode())
        _round_onsets(file, len(signals), count, padded // count, duration_s, time.microsecond)


def _start(start_s: float, clock_s: float | None) -> tuple[datetime.date | None, datetime.time]:
    """When the first sample was taken, as far as that is known and EDF's years reach."""
    first_s = start_s + (clock_s or 0.0)
    if (clock_s is None and not has_date(start_s)) or not 0 <= first_s < 1e11:
        return None, datetime.time()
    moment = datetime.datetime.fromtimestamp(first_s, datetime.UTC)
    return moment.date() if moment.year in _YEARS else None, moment.time()


def _unit(unit: str) -> str:
    """Programs know a unit by its symbol, and take any other for volts. One that is cut short shows that."""
    short = _ascii(unit)
    if found := re.fullmatch(r"(nano|micro|milli|[num]?)[ -]?(?:v|volts?)", short.lower()):
        return {"nano": "n", "micro": "u", "milli": "m"}.get(found[1], found[1]) + "V"
    return short if len(short) <= _FIELD else f"{short[: _FIELD - 1]}~"


def _round_onsets(file: IO[bytes], signals: int, count: int, records: int, duration_s: float, first_us: int) -> None:
    """The library gives each record's start with a float's last digits, and EDFlib refuses one that is not exact."""
    start, size = HEADER_BYTES * (signals + 2), file.seek(0, os.SEEK_END)
    record_bytes, sample_bytes = (size - start) // records, 2 * signals * count
    for number in range(records):
        file.seek(at := start + number * record_bytes + sample_bytes)
        notes = file.read(record_bytes - sample_bytes)
        onset = f"{(number * Decimal(repr(duration_s)) + Decimal(first_us) / 10**6).normalize():+f}".encode()
        file.seek(at)
        file.write((onset + notes[notes.index(b"\x14") :]).ljust(len(notes), b"\0"))


def _record(fs: float) -> tuple[int, float]:
    """The samples in a data record and its duration, which must give the rate in spite of having 8 characters."""
    counts = np.arange(math.ceil(fs), math.ceil(fs) + 2000)
    decimals = (_FIELD - 2 - np.floor(np.log10(counts / fs))).clip(0)
    durations = np.round(counts / fs * 10**decimals) / 10**decimals
    best = np.maximum(np.abs(counts / durations / fs - 1), 1e-9).argmin()
    return int(counts[best]), float(durations[best])


def _labels(full_names: Sequence[str]) -> list[str]:
    """Names that fit EDF's labels and differ. A long one keeps its start, the channel, and its end, the source."""
    plain = [_ascii(name) for name in full_names]
    short = [name if len(name) <= _LABEL else f"{name[:9]}~{name[-6:]}" for name in plain]
    if short == names.distinct(short) and "EDF Annotations" not in short:
        return short
    return [f"{number} {name}"[:_LABEL].strip() for number, name in enumerate(short, 1)]


def _ascii(text: str) -> str:
    return names.tidy(text).translate({ord("µ"): "u", ord("μ"): "u"}).encode("ascii", "replace").decode()


def _range(values: Floats) -> tuple[str, str]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    # The margin keeps a signal's own extremes from looking like a converter's rails.
    margin = 0.001 * (high - low) or max(1.0, abs(high))
    return _bound(low - margin, -1), _bound(high + margin, 1)


def _bound(value: float, outwards: int) -> str:
    """The nearest number of 8 characters that is not inside ``value``."""
    size = math.floor(math.log10(abs(value) or 1))
    spellings = [(f".{n}f", 10.0**-n) for n in range(7)] + [(f".{n}E", 10.0 ** (size - n)) for n in range(3)]
    texts = [format(value + outwards * step * more, form) for form, step in spellings for more in (0, 1)]
    if not (fitting := [text for text in texts if len(text) <= _FIELD and outwards * (float(text) - value) >= 0]):
        raise InputError(f"EDF cannot hold a value of {value:g}. Choose another format.")
    return min(fitting, key=lambda text: abs(float(text) - value))
