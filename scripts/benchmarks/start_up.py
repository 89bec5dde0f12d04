"""How long the command takes on one recording, against a bare ``import torch`` in the same run.

    python scripts/benchmarks/start_up.py INPUT [key=value...]

Each figure is the median of seven new processes, which take turns.
"""

import resource
import statistics
import subprocess
import sys
import tempfile
import time

ROUNDS = 7


def timed(words: list[str], status: int) -> tuple[float, float]:
    """Seconds of CPU, and on the clock."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    if done.returncode != status:
        sys.exit(done.stderr)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, time.perf_counter() - started


def main(words: list[str]) -> None:
    with tempfile.TemporaryDirectory() as out:
        track = ["-m", "dqpp", "track", *words, f"out={out}"]
        lines = {
            "import torch": (["-c", "import torch"], 0),
            "dqpp track, with its report": ([*track, "overwrite=true"], 0),
            "the same again, which is done": (track, 0),
            "report=false": ([*track, "overwrite=true", "report=false"], 0),
            "a channel that is not there": ([*track, "overwrite=true", "channels=[nothing]"], 1),
        }
        rounds = [[timed(*line) for line in lines.values()] for _ in range(ROUNDS)]
    medians = [[statistics.median(part) for part in zip(*own, strict=True)] for own in zip(*rounds, strict=True)]
    for name, (cpu_s, clock_s) in zip(lines, medians, strict=True):
        ratios = f"{cpu_s / medians[0][0]:.2f} in CPU time, {clock_s / medians[0][1]:.2f} on the clock"
        print(f"{name:<32}{cpu_s:5.2f} s of CPU; times the import: {ratios}")


if __name__ == "__main__":
    main(sys.argv[1:])
