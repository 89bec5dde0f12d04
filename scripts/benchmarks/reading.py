"""Time and memory of ``dqpp.read`` at a usual size and at ten times that, in every format. Needs Linux.

python scripts/benchmarks/reading.py [--channels 5] [--samples 60000] [FORMAT...]

Each file is read in a process of its own, after a tiny one of its format, so that imports count as start-up.
"""

import argparse
import gzip
import json
import re
import struct
import subprocess
import sys
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import dqpp
from dqpp.recording import Floats
from dqpp.writers.export import write_signals

FS = 125
REPEATS = 5


def _text(path: Path, data: Floats, stamps: Callable[[Floats], list[str]], separator: str = ",") -> None:
    header = separator.join(["time_s", *(f"x{number}" for number in range(len(data)))])
    rows = zip(stamps(np.arange(data.shape[1]) / FS), *(np.char.mod("%.5f", row) for row in data), strict=True)
    text = "\n".join([header, *map(separator.join, rows), ""])
    raw = (text.replace(".", ",") if separator == ";" else text).encode()
    path.write_bytes(gzip.compress(raw, 1) if path.suffix == ".gz" else raw)


def _exact(time_s: Floats) -> list[str]:
    return [f"{stamp:.3f}" for stamp in time_s]


def _rounded_with_gap(time_s: Floats) -> list[str]:
    return [f"{stamp + 2 * (stamp > 1):.2f}" for stamp in time_s]


def _dates(time_s: Floats) -> list[str]:
    return (np.datetime64("2024-03-05T10:00") + (1000 * time_s).round().astype("m8[ms]")).astype(str).tolist()


def _exported(path: Path, data: Floats) -> None:
    write_signals(path, {f"x{number}": row for number, row in enumerate(data)}, FS)


def _excel(path: Path, data: Floats) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["time_s", *(f"x{number}" for number in range(len(data)))])
    for number, row in enumerate(data.T.round(5).tolist()):
        sheet.append([number / FS, *row])
    book.save(path)


def _hdf5(path: Path, data: Floats) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=data.T, compression="gzip")
        file["time_s"] = np.arange(data.shape[1]) / FS


def _structure(path: Path, data: Floats) -> None:
    from scipy.io import savemat

    savemat(path, {"run": {"time_s": np.arange(data.shape[1]) / FS, "x": data.T}}, do_compression=True)


def _snirf(path: Path, data: Floats) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file["nirs/probe/wavelengths"], file["nirs/data1/dataTimeSeries"] = [740], data.T
        file["nirs/data1/time"] = np.arange(data.shape[1]) / FS
        for number in range(1, len(data) + 1):
            for field, value in {"sourceIndex": 1, "detectorIndex": number, "wavelengthIndex": 1}.items():
                file[f"nirs/data1/measurementList{number}/{field}"] = value


def _wfdb(path: Path, data: Floats) -> None:
    (1000 * data.T).astype("<i2").tofile(path.with_suffix(".dat"))
    signals = [f"{path.stem}.dat 16 1000/mV 16 0 0 0 0 x{number}" for number in range(len(data))]
    path.write_text("\n".join([f"{path.stem} {len(data)} {FS} {data.shape[1]}", *signals]))


def _wav(path: Path, data: Floats) -> None:
    import soundfile

    soundfile.write(path, data.T / 8, FS)


def xdf_chunk(kind: int, content: bytes) -> bytes:
    """A chunk as the specification frames it."""
    return struct.pack("<BIH", 4, len(content) + 2, kind) + content


def xdf_stream(key: int, name: str, fs: float, labels: Sequence[str], stamps: Floats, data: Floats) -> bytes:
    """A stream's header, samples and footer, and a clock that is 100 s behind the recorder's."""
    channels = "".join(f"<channel><label>{label}</label><unit>mV</unit></channel>" for label in labels)
    info = (
        f"<info><name>{name}</name><channel_count>{len(data)}</channel_count><nominal_srate>{fs}</nominal_srate>"
        f"<channel_format>double64</channel_format><desc><channels>{channels}</channels></desc></info>"
    )
    rows = np.zeros(len(stamps), [("size", "u1"), ("stamp", "<f8"), ("values", "<f8", len(data))])
    rows["size"], rows["stamp"], rows["values"] = 8, stamps, data.T.reshape(rows["values"].shape)
    parts = [(2, info.encode()), *((4, struct.pack("<dd", stamp, 100)) for stamp in stamps[[0, -1]])]
    for first in range(0, len(rows), 64):
        parts.append((3, struct.pack("<BB", 1, len(part := rows[first : first + 64])) + part.tobytes()))
    return b"".join(xdf_chunk(kind, struct.pack("<I", key) + content) for kind, content in [*parts, (6, b"<info/>")])


def _xdf(path: Path, data: Floats) -> None:
    labels = [f"x{number}" for number in range(len(data))]
    path.write_bytes(b"XDF:" + xdf_stream(1, "probe", FS, labels, np.arange(data.shape[1]) / FS, data))


def acq_bytes(fs: float, channels: Sequence[tuple[str, int, Any]], packed: bool = False) -> bytes:
    """An AcqKnowledge 3.8.1 file of names, dividers of the rate, and counts of 0.5 mV from 1 mV."""
    graph = struct.pack("<hiih4xd", 0, 41, 1944, len(channels), 1000 / fs).ljust(1936, b"\0") + struct.pack(
        "<q", packed
    )
    headers = [
        struct.pack("<i2x40s22x20sidd142xhh", 254, name.encode(), b"mV", len(counts), 0.5, 1, divider, 0)
        for name, divider, counts in channels
    ]
    types = struct.pack("<hh", 4, 0) + struct.pack("<hh", 2, 2) * len(channels)
    notes = struct.pack("<ii", 0, 0) + b"\x44\x33\x22\x11" + bytes(6)
    if packed:
        parts = [(2 * len(counts), zlib.compress(counts.astype("<i2").tobytes())) for *_, counts in channels]
        body = notes + bytes(38) + b"".join(struct.pack("<52xii", size, len(part)) + part for size, part in parts)
    else:
        ticks = np.concatenate([divider * np.arange(len(counts)) for _, divider, counts in channels])
        samples = np.concatenate([counts for *_, counts in channels]).astype("<i2")
        body = samples[np.argsort(ticks, kind="stable")].tobytes() + notes
    return graph + b"".join(headers) + types + body


def _acq(path: Path, data: Floats) -> None:
    path.write_bytes(acq_bytes(FS, [(f"x{number}", 1, 1000 * row) for number, row in enumerate(data)]))


def _tdms(path: Path, data: Floats) -> None:
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as writer:
        for part in np.array_split(data, 1 + data.shape[1] // 10_000, axis=1):
            channels = (ChannelObject("run", f"x{n}", row, {"wf_increment": 1 / FS}) for n, row in enumerate(part))
            writer.write_segment(list(channels))


WRITERS: dict[str, Callable[[Path, Floats], None]] = {
    "plain.csv": lambda path, data: _text(path, data, _exact),
    "rounded.csv": lambda path, data: _text(path, data, _rounded_with_gap, ";"),
    "dates.csv": lambda path, data: _text(path, data, _dates),
    "packed.csv.gz": lambda path, data: _text(path, data, _exact),
    "excel.xlsx": _excel,
    "numpy.npy": lambda path, data: np.save(path, data.T),
    "numpy.npz": _exported,
    "matlab.mat": _exported,
    "structure.mat": _structure,
    "hdf5.h5": _hdf5,
    "light.snirf": _snirf,
    "wfdb.hea": _wfdb,
    "edf.edf": _exported,
    "sound.wav": _wav,
    "streams.xdf": _xdf,
    "biopac.acq": _acq,
    "labview.tdms": _tdms,
}


def _memory(field: str) -> int:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert found
    return 1024 * int(found[1])


def measure(tiny: Path, path: Path) -> dict[str, float]:
    """The least CPU time of a few readings, and the peak of resident memory in the first, over the array's size."""
    dqpp.read(tiny, fs=FS)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, seconds, ratio = _memory("VmRSS"), list[float](), 0.0
    while len(seconds) < REPEATS and sum(seconds) < 10:
        started = time.process_time()
        size = dqpp.read(path, fs=FS).data.nbytes
        seconds.append(time.process_time() - started)
        ratio = ratio or (_memory("VmHWM") - before) / size
    return {"seconds": min(seconds), "memory": ratio}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("formats", nargs="*", default=list(WRITERS), help=", ".join(WRITERS))
    parser.add_argument("--channels", type=int, default=5)
    parser.add_argument("--samples", type=int, default=60_000)
    parser.add_argument("--measure", nargs=2, type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore", dqpp.InputWarning)
    if args.measure:
        print(json.dumps(measure(*args.measure)))
        return
    print("| File | Usual, s | Ten times, s | Time ratio | Memory over the array's |\n|---|---|---|---|---|")
    for name in args.formats:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{size}_{name}") for size in ("tiny", "usual", "large")]
            for path, samples in zip(paths, (500, args.samples, 10 * args.samples), strict=True):
                WRITERS[name](path, np.random.default_rng(0).normal(size=(args.channels, samples)))
            commands = ([sys.executable, __file__, "--measure", str(paths[0]), str(path)] for path in paths[1:])
            usual, large = (json.loads(subprocess.check_output(command)) for command in commands)
        print(
            f"| {name} | {usual['seconds']:.3f} | {large['seconds']:.3f} | "
            f"{large['seconds'] / usual['seconds']:.1f} | {large['memory']:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
