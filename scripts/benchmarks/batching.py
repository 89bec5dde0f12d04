"""Time `dqpp.track` on a list of 32 recordings against a call for each, and print a Markdown table.

    python scripts/benchmarks/batching.py
    python scripts/benchmarks/batching.py --threads 2
    python scripts/benchmarks/batching.py --threads 2 --command --rows 2

Recordings are from half to one and a half times as long as their row says. One thread is timed in CPU time. More are
timed by the clock, which needs an idle machine. So is ``--command``, which runs ``dqpp track`` on files instead.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import dqpp
from dqpp import config

COUNT, FS = 32, 80
ROWS = (  # tracker, causal, channels, seconds
    ("joint", True, 1, 10),
    ("joint", True, 1, 60),
    ("joint", True, 1, 240),
    ("joint", False, 1, 10),
    ("joint", False, 1, 60),
    ("joint", True, 10, 10),
    ("joint", True, 10, 60),
    ("dpt", True, 1, 240),
    ("rttraq", True, 1, 240),
    ("rttraq", True, 10, 60),
)


def by_command(recordings: Sequence[dqpp.Recording], keys: Sequence[str], threads: int) -> tuple[float, float, float]:
    """The seconds that a command for each takes, those of one for all, and the largest difference in their rates."""
    with tempfile.TemporaryDirectory() as folder:
        names = [f"r{number}" for number in range(len(recordings))]
        for name, recording in zip(names, recordings, strict=True):
            np.save(Path(folder, name), recording.data)

        def run(chosen: Sequence[str], out: str) -> float:
            words = [*(f"{name}.npy" for name in chosen), f"fs={FS}", "report=false", f"out={out}", *keys]
            started, settings = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": str(threads)}
            command = [sys.executable, "-m", "dqpp", "track", *words]
            subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
            return time.perf_counter() - started

        alone_s, together_s = sum(run([name], "alone") for name in names), run(names, "together")
        alone, together = (
            pd.concat(pd.read_csv(Path(folder, out, name, "rates.csv")).filter(like="_bpm") for name in names)
            for out in ("alone", "together")
        )
    return alone_s, together_s, float(np.nanmax(np.abs(alone.to_numpy() - together.to_numpy())))


def by_call(recordings: list[dqpp.Recording], tracker: str, causal: bool, threads: int) -> tuple[float, float, float]:
    """The same for `dqpp.track`."""
    clock = time.process_time if threads == 1 else time.perf_counter
    dqpp.track(recordings[0], tracker=tracker, causal=causal)  # fills the caches
    started = clock()
    alone = [dqpp.track(recording, tracker=tracker, causal=causal) for recording in recordings]
    between = clock()
    together = dqpp.track(recordings, tracker=tracker, causal=causal)
    ended, pairs = clock(), zip(alone, together, strict=True)
    difference = max(float((one.bpm[name] - other.bpm[name]).abs().max()) for one, other in pairs for name in one.bpm)
    return between - started, ended - between, difference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(ROWS)), help="their numbers, from 0")
    parser.add_argument("--command", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    settings = config.compose("synth", ["mixture.duration_s=480", "light=tissue"])
    probe = config.build(settings, "light").render(config.build(settings, "mixture").render(0), 0)
    light = np.array(list(probe.channels.values())[:10])
    warnings.simplefilter("ignore", dqpp.InputWarning)

    print(
        "| Tracker | Channels | Seconds each | One after another, s | As a batch, s | Share | Largest difference, bpm |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for tracker, causal, channels, seconds in (ROWS[number] for number in arguments.rows):
        lengths = np.linspace(0.5, 1.5, COUNT) * seconds * FS
        recordings = [
            dqpp.Recording(light[-channels:, 300 * n :][:, : int(size)], FS) for n, size in enumerate(lengths)
        ]
        alone_s, together_s, difference = (
            by_command(recordings, [f"tracker={tracker}", f"causal={causal}"], arguments.threads)
            if arguments.command
            else by_call(recordings, tracker, causal, arguments.threads)
        )
        label = f"`{tracker}`" + ("" if causal else ", `causal=false`")
        figures = f"{alone_s:.2f} | {together_s:.2f} | {together_s / alone_s:.2f} | {difference:.1g}"
        print(f"| {label} | {channels} | {seconds} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
