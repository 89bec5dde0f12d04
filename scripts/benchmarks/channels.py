"""Time the separation of a ten-channel probe, as ratios within one run.

    python scripts/benchmarks/channels.py [--against CHECKOUT]

CHECKOUT is a folder with another version of the packages, such as a release. Each measurement has a process of its own
with one thread, and is the least CPU time of a few.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dqpp import config

_FS, _USUAL_S = 80, 240
_TIMER = """
import sys, time, warnings, numpy as np, dqpp
warnings.simplefilter("ignore")
rates, times = dict(np.load(sys.argv[1])), []
light = rates.pop("light")
for _ in range(int(sys.argv[2])):
    start = time.process_time()
    dqpp.separate(light, rates, fs=float(sys.argv[3]))
    times.append(time.process_time() - start)
print(min(times))
"""


def seconds(duration_s: int, channels: slice, checkout: Path | None = None) -> float:
    """CPU time for simulated tissue on a mother who moves."""
    keys = ["mixture=pregnancy", f"mixture.duration_s={duration_s}", f"mixture.fs={_FS}", "light=tissue_motion"]
    settings = config.compose("synth", [*keys, "light.snr_db=-6"])
    case = config.build(settings, "mixture").render(0)
    lit = config.build(settings, "light").render(case, 0)
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | ({"PYTHONPATH": str(checkout.resolve())} if checkout else {})
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "probe"), light=np.stack([lit.channels[n] for n in lit.deep])[channels], **case.rates_bpm)
        command = [sys.executable, "-c", _TIMER, "probe.npz", str(5 if duration_s == _USUAL_S else 2), str(_FS)]
        return float(subprocess.check_output(command, cwd=folder, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    checkout = parser.parse_args().against
    usual = seconds(_USUAL_S, slice(None))
    print(f"Ten channels, {_USUAL_S} s at {_FS} Hz: {usual:.2f} s")
    if checkout:
        print(f"Over {checkout}'s: {usual / seconds(_USUAL_S, slice(None), checkout):.2f}")
    print(f"Over one channel's: {usual / seconds(_USUAL_S, slice(7, 8)):.1f}")
    print(f"Ten times the length: {seconds(10 * _USUAL_S, slice(None)) / usual:.1f} times the time")


if __name__ == "__main__":
    main()
