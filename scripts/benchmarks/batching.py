"""Time `dqpp.track` on a list of 32 recordings against a call for each, and print a Markdown table.

    python scripts/benchmarks/batching.py
    python scripts/benchmarks/batching.py --threads 2

Recordings are from half to one and a half times as long as their row says. One thread is timed in CPU time. More are
timed by the clock, which needs an idle machine.
"""

import argparse
import time
import warnings

import numpy as np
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(ROWS)), help="their numbers, from 0")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    clock = time.process_time if arguments.threads == 1 else time.perf_counter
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
        dqpp.track(recordings[0], tracker=tracker, causal=causal)  # fills the caches
        started = clock()
        alone = [dqpp.track(recording, tracker=tracker, causal=causal) for recording in recordings]
        between = clock()
        together = dqpp.track(recordings, tracker=tracker, causal=causal)
        alone_s, together_s = between - started, clock() - between
        pairs = zip(alone, together, strict=True)
        difference = max(
            float((one.bpm[name] - other.bpm[name]).abs().max()) for one, other in pairs for name in one.bpm
        )
        label = f"`{tracker}`" + ("" if causal else ", `causal=false`")
        figures = f"{alone_s:.2f} | {together_s:.2f} | {together_s / alone_s:.2f} | {difference:.1g}"
        print(f"| {label} | {channels} | {seconds} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
