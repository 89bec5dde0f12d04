"""Time RT-TRAQ and the DPT against plain loops, and each tracker on a live stream.

python scripts/benchmarks/tracking.py
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from plain_loops import dpt_loop, rttraq_loop

import dqpp
from dqpp import config
from rttraq import RtTraq, SlidingDpt

FS, STREAMS, SECONDS = 80, 64, 64


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """The median, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def compare(name: str, module: RtTraq | SlidingDpt, loop: Callable[[np.ndarray], object], signal: np.ndarray) -> None:
    plain, streams = timed(lambda: [loop(stream) for stream in signal]), torch.from_numpy(signal).float()

    def in_blocks(seconds: int) -> None:
        state = module.initial_state(STREAMS)
        for block in streams.split(seconds * FS, -1):
            _, state = module(block, state)

    whole, live = (plain / timed(partial(in_blocks, seconds), 7) for seconds in (SECONDS, 1))
    print(f"{name}: {whole:.0f} times the loop's speed in one block, {live:.0f} times in blocks of 1 s", flush=True)


@torch.inference_mode()
def main() -> None:
    recording = config.build(config.compose("synth", ["mixture.duration_s=600"]), "mixture").render(0).signal
    signal = np.stack([recording[start * 600 :][: SECONDS * FS] for start in range(STREAMS)])
    for style in ("window_count", "sample_count", "decaying"):
        compare(
            f"RT-TRAQ, {style}", RtTraq(style=style), partial(rttraq_loop, length=1280, hop=FS, style=style), signal
        )
    compare("DPT", SlidingDpt(1280, FS), partial(dpt_loop, length=1280, hop=FS, periods=np.arange(20.0, 301)), signal)

    torch.set_num_threads(1)  # as `dqpp track -` does
    stream = torch.from_numpy(recording)[None, None]
    for name in config.options("tracker"):
        tracker, latencies = dqpp.make_tracker(FS, tracker=name), []
        state = tracker.initial_state(1, 1)
        whole = timed(partial(tracker, stream, state), 3)
        for block in stream.split(FS, -1):
            start = time.perf_counter()
            _, state = tracker(block, state)
            latencies.append(time.perf_counter() - start)
        print(
            f"tracker={name}: {600 / whole:.0f} times real time in one block, {600 / sum(latencies):.0f} times in "
            f"blocks of 1 s, whose 99th percentile takes {1000 * np.percentile(latencies, 99):.1f} ms"
        )


if __name__ == "__main__":
    main()
