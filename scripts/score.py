"""Score methods on case folders, and print a Markdown table.

    python scripts/score.py CASES... --methods masking "dqpp method.passes=1"
    python scripts/score.py CASES... --ablations

Each CASES is a folder of case folders (recording.csv, rates.csv, truth.csv), such as `dqpp synth` writes.
"""

import argparse
import time
from pathlib import Path

import torch

import dqpp
from dqpp import config
from dqpp.evaluation import metrics

_SWITCHES = [
    "",
    "method.aligner=false",
    "method.network.convolution=ordinary",
    "method.network.frequency_pooling=true",
    "method.inpainting=interpolation",
]
_DEPARTURES = ["method.inpainting=harmonic_mean", "method.refine_phase=false", "method.passes=1"]
ABLATIONS = [f"dqpp {switch}" for switch in _SWITCHES + _DEPARTURES] + [f"dqpp_paper {switch}" for switch in _SWITCHES]


def score(method: str, folder: Path) -> str:
    """One row of the table. ``method`` is a name, followed by overrides."""
    name, *overrides = method.split()
    separator = config.build(config.compose("separator", [f"method={name}", *overrides]), "method")
    by_source: dict[str, list[torch.Tensor]] = {}
    errors, seconds = [], 0.0
    cases = sorted(path.parent for path in folder.glob("*/truth.csv"))
    for case in cases:
        recording, truth = dqpp.read(case), dqpp.read(case / "truth.csv")
        start = time.perf_counter()
        found = dqpp.separate(recording, case / "rates.csv", method=separator).sources
        seconds += time.perf_counter() - start
        for source, wave in zip(truth.channels, torch.from_numpy(truth.data), strict=True):
            by_source.setdefault(source, []).append(metrics.sdr_db(found[source][0], wave))
            errors.append(metrics.mse(found[source][0], wave))
    sdrs = {source: torch.stack(values) for source, values in by_source.items()}
    every = torch.cat(list(sdrs.values()))
    cells = [
        folder.name,
        f"`{method.strip()}`",
        f"{metrics.mean_db(every):.1f}",
        f"{metrics.paper_average_db(every):.1f}",
        f"{metrics.paper_average_mse(torch.stack(errors)):.1e}",
        ", ".join(f"{source} {metrics.mean_db(values):.1f}" for source, values in sdrs.items()),
        f"{seconds / len(cases):.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", type=Path)
    chosen = parser.add_mutually_exclusive_group(required=True)
    chosen.add_argument("--methods", nargs="+")
    chosen.add_argument("--ablations", dest="methods", action="store_const", const=ABLATIONS)
    arguments = parser.parse_args()
    for folder in arguments.cases:
        if not any(folder.glob("*/truth.csv")):
            parser.error(f"{folder} holds no case folder with a truth.csv. Make some with `dqpp synth`.")
    print(
        "| Cases | Method | Mean dB | Paper's average dB | MSE | dB by source | Seconds a case |\n" + "|---" * 7 + "|"
    )
    try:
        for folder in arguments.cases:
            for method in arguments.methods:
                print(score(method, folder), flush=True)
    except dqpp.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
