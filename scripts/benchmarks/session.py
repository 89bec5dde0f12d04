"""Time a whole session's `dqpp spo2` and the live tracker, beside a release in the same run.

    python scripts/benchmarks/session.py [--against COMMIT] [--long]

The session is 40 minutes of a simulated ten-channel probe at 80 Hz, with distances, tracked rates and its report. The
live streams are a minute of 1 and of 16 such probes, a second at a time on one thread. Every measurement has a process
of its own. Needs Linux and an otherwise idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from dqpp import config

FS, SESSION_S = 80, 2400
LIVE = """
import sys, time, numpy as np, torch, dqpp
torch.set_num_threads(1)
light, tracker, times = torch.from_numpy(np.load("live.npy")[: int(sys.argv[1])]), dqpp.make_tracker(80), []
for _ in range(3):
    state, start = tracker.initial_state(*light.shape[:2]), time.perf_counter()
    with torch.inference_mode():
        for block in light.split(80, -1):
            _, state = tracker(block, state)
    times.append(time.perf_counter() - start)
print(min(times))
"""


def write_inputs(folder: Path, long: bool) -> None:
    settings = config.compose("synth", ["mixture=pregnancy", f"mixture.duration_s={SESSION_S}", "light=tissue"])
    lit = config.build(settings, "light").render(config.build(settings, "mixture").render(0), 0)
    table = pd.DataFrame({name: lit.channels[name] for name in lit.deep})
    np.save(folder / "live.npy", np.stack(np.split(table.to_numpy().T[:, : 16 * 60 * FS], 16, 1)))
    table.to_csv(folder / "session.csv", index=False, float_format="%.8g")
    if long:
        pd.concat([table, table[::-1]] * 5).to_csv(folder / "long.csv", index=False, float_format="%.8g")


def unpack(commit: str, folder: Path) -> None:
    """Its packages, as they are installed."""
    archive = subprocess.check_output(["git", "archive", commit, "dqpp", "rttraq", "synth", "conf"])
    folder.mkdir()
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    (folder / "conf").rename(folder / "dqpp/conf")


def spo2(file: str, folder: Path, environment: dict[str, str]) -> tuple[float, float]:
    """Seconds on the clock, and peak gigabytes."""
    keys = [f"fs={FS}", "distances_cm=[1.5,3,4.5,7,10]", f"out={tempfile.mkdtemp(dir=folder)}"]
    command, start = [sys.executable, "-m", "dqpp", "spo2", file, *keys], time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("dqpp spo2 failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def measure(folder: Path, environment: dict[str, str]) -> dict[str, float]:
    figures = dict(zip(("spo2, s", "spo2, GB"), spo2("session.csv", folder, environment), strict=True))
    for streams in (1, 16):
        output = subprocess.check_output([sys.executable, "-c", LIVE, str(streams)], cwd=folder, env=environment)
        figures[f"{streams} live, s"] = float(output)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", metavar="COMMIT", help="of this repository, such as a release")
    parser.add_argument("--long", action="store_true", help="also ten times the length")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name), arguments.long)
        table = pd.DataFrame({"now": measure(folder, dict(os.environ))})
        if arguments.against:
            unpack(arguments.against, folder / "release")
            table[arguments.against] = pd.Series(measure(folder, os.environ | {"PYTHONPATH": str(folder / "release")}))
            table["ratio"] = table["now"] / table[arguments.against]
        print(table.round(2).to_string())
        if arguments.long:
            seconds, gigabytes = spo2("long.csv", folder, dict(os.environ))
            print(f"Ten times the length: {seconds / table['now'].iloc[0]:.1f} times the time, {gigabytes:.1f} GB")


if __name__ == "__main__":
    main()
