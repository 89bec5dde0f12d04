"""Draw the reliability diagram of the default tracker: how often a rate is right, against its confidence.

python scripts/benchmarks/reliability.py PICTURE --pregnant CASES... --no-fetus CASES... --adult CASES... --bidmc FOLDER

CASES is a folder of case folders. An adult's case has a reference.csv, and any channels acc* are its accelerometer.
BIDMC's patients count as adults, and as recordings without a fetus.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dqpp
from dqpp.recording import Floats
from rttraq.joint.roles import BREATH, FAINT, PULSE

ROLES = {"respiration": BREATH, "maternal": PULSE, "pulse": PULSE, "fetal": FAINT}
TITLES = {"respiration": "Breathing", "maternal": "Mother", "pulse": "Adult's pulse", "fetal": "Fetus"}
SETTLE_S, LEAST_SECONDS = 30, 60
EDGES = np.linspace(0, 1, 11)

Trial = tuple[str, dqpp.Recording, str, pd.DataFrame]
"""A set's name, a recording, its sources, and true rates. NaN says that a source is absent."""


def trials(args: argparse.Namespace) -> Iterator[Trial]:
    def absent(recording: dqpp.Recording) -> pd.DataFrame:
        return pd.DataFrame({"time_s": np.arange(int(recording.time_s[-1])), "fetal_bpm": np.nan})

    for folder in [*args.pregnant, *args.no_fetus]:
        for case in sorted(folder.iterdir()):
            recording = dqpp.read(case / "recording.csv")
            truth = absent(recording) if folder in args.no_fetus else pd.read_csv(case / "rates.csv")
            yield folder.name.removesuffix("_empty"), recording, "pregnancy", truth[truth.time_s % 1 == 0]
    for case in (case for folder in args.adult for case in sorted(folder.iterdir())):
        yield case.parent.name, dqpp.read(case / "recording.csv"), "adult", pd.read_csv(case / "reference.csv")
    for path in sorted(args.bidmc.glob("*_Signals.csv")) if args.bidmc else []:
        recording = dqpp.read(path, ["PLETH"])
        monitor = pd.read_csv(str(path).replace("_Signals", "_Numerics"), skipinitialspace=True)
        truth = monitor.rename(columns={"Time [s]": "time_s", "HR": "pulse_bpm"})[["time_s", "pulse_bpm"]].dropna()
        yield "bidmc", recording, "adult", truth
        yield "bidmc", recording, "pregnancy", absent(recording)


def binned(pairs: Floats) -> tuple[Floats, Floats]:
    """The mean confidence and the share of right rates in each tenth of confidence that has enough seconds."""
    bins = np.digitize(pairs[0], EDGES[1:-1])
    counts = np.bincount(bins)
    confidence, right = (
        np.bincount(bins, row)[counts >= LEAST_SECONDS] / counts[counts >= LEAST_SECONDS] for row in pairs
    )
    return confidence, right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("picture", type=Path)
    for option in ("--pregnant", "--no-fetus", "--adult"):
        parser.add_argument(option, type=Path, nargs="*", default=[])
    parser.add_argument("--bidmc", type=Path)
    parser.add_argument("--weights", type=Path, help="in place of the shipped ones")
    args = parser.parse_args()
    warnings.simplefilter("ignore", dqpp.InputWarning)
    pairs: dict[str, dict[str, list[Floats]]] = {source: defaultdict(list) for source in ROLES}
    for name, recording, sources, truth in trials(args):
        tracker = dqpp.make_tracker(recording.fs, sources=sources, weights=args.weights)
        motion = [channel for channel in recording.channels if channel.startswith("acc")]
        track = dqpp.track(recording, tracker=tracker, motion=motion or None)
        truth = truth[truth.time_s.between(SETTLE_S, len(track.time_s))]
        rows = truth.time_s.to_numpy(int) - 1
        for source in (source for source in track.bpm if f"{source}_bpm" in truth):
            error = np.abs(track.bpm[source].numpy()[rows] - truth[f"{source}_bpm"].to_numpy())
            pairs[source][name].append(np.stack([track.confidence[source][rows], error <= ROLES[source].tolerance_bpm]))

    figure = Figure(figsize=(12, 3.4), layout="constrained")
    for axes, (source, sets) in zip(figure.subplots(1, len(ROLES), sharey=True), pairs.items(), strict=True):
        axes.plot([0, 1], [0, 1], ":", color="grey")
        axes.set(title=f"{TITLES[source]}, within {ROLES[source].tolerance_bpm:g} bpm", xlabel="Confidence")
        if not sets:
            continue
        sets["all"] = [part for parts in sets.values() for part in parts]
        for name, parts in sets.items():
            confidence, right = binned(np.hstack(parts))
            axes.plot(confidence, right, "ko-" if name == "all" else ".-", linewidth=0.8, markersize=4, label=name)
            print(f"{source}, {name}: right less confidence, by level: {(right - confidence).round(2).tolist()}")
        axes.legend(fontsize=7, frameon=False)
    figure.axes[0].set_ylabel("Share of seconds that are right")
    figure.savefig(args.picture, dpi=90)


if __name__ == "__main__":
    main()
