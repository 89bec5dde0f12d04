"""Tune baselines on generated mixtures, one setting at a time until none improves the mean SDR.

    python scripts/benchmarks/tune_baselines.py emd vmd

It starts from the values in conf/method/, and prints those that it would change. The mixtures have a seed that no
published figure uses. Some have exact rates, and some rates as a monitor shows them.
"""

import argparse
import functools
import operator
import statistics
from collections.abc import Mapping, Sequence

import torch
from make_real_pulse import as_shown

import dqpp
from dqpp import config
from dqpp.evaluation.metrics import sdr_db
from dqpp.validation.rates import Rate
from synth import Case

_EXACT = ("mix1", "mix3", "mix5")
_AS_SHOWN = ("pregnancy", "pregnancy +mixture.variant=1 mixture.sources.fetal.level_db=-20 mixture.noise_db=-22")
_SEED = 100
_WORTH_DB = 0.05
_WINDOWS_S = (4, 6, 8, 12, 16, 24)
_WHOLE_S = 360  # longer than every mixture, so that no larger value can differ
_ASSIGNING = {"window_s": _WINDOWS_S, "assign_s": (1, 2, 4, 8, 30, _WHOLE_S), "chunk_s": (30, 60, 120, _WHOLE_S)}
_REPET = {"window_cycles": (0.5, 1, 2, 4, 8, 16, 32)}
_VOLD_KALMAN: dict[str, tuple[object, ...]] = {
    "bandwidth": (0.005, 0.01, 0.02, 0.03, 0.05, 0.1),
    "breath_bandwidth": (0.05, 0.1, 0.2, 0.3, 0.4, 0.8),
    "widening": (-1, -0.5, 0, 0.5, 1),
    "poles": (1, 2),
    "harmonics": (4, 6, 8, 10, 12),
}
GRIDS: dict[str, dict[str, tuple[object, ...]]] = {
    "anc_comb": {"memory_s": (10, 20, 40, 80, 160, 320), "teeth": (2, 4, 9, 20, 30, 45, 70, 100, 150, 250)},
    "anc_comb_paper": {"teeth": (2, 3, 4, 6)},
    "dpt": {"buffer_cycles": (2, 3, 4, 6, 8, 12), "beats": (2, 4, 8, 16, 32)},
    "dqpp_paper": {
        "window_cycles": (16, 32, 64, 128),
        "harmonics": (3, 4, 6, 10),
        "comb": (False, True),
        "network.steps": (10, 30, 100, 300),
    },
    "emd": {"siftings": (1, 3, 10, 30, 100, 300), **_ASSIGNING},
    "masking": {"window_s": _WINDOWS_S, "harmonics": (3, 4, 6, 8), "half_width_hz": (0.1, 0.15, 0.2, 0.3)},
    "nmf": {"components": (8, 16, 32, 64, 128), "loss": ("frobenius", "kullback-leibler"), **_ASSIGNING},
    "repet": {**_REPET, "chunk_s": (4, 6, 8, 12, 20, 40, 120, _WHOLE_S)},
    "repet_extended": {**_REPET, "periods": (1, 2, 4, 8, 16)},
    "vmd": {
        "modes": (8, 16, 32, 48),
        "width_hz": (0.1, 0.2, 0.4, 0.8, 1.6, 3.2),
        "highest_hz": (4, 6, 9),
        **_ASSIGNING,
    },
    "vold_kalman": _VOLD_KALMAN,
    "vold_kalman_refined": _VOLD_KALMAN,
}


def defaults(method: str) -> dict[str, object]:
    """The present value of each key of the method's grid."""
    given = config.separator_defaults(method)["method"]
    return {key: functools.reduce(operator.getitem, key.split("."), given) for key in GRIDS[method]}


def on_an_edge(method: str, settings: Mapping[str, object]) -> list[str]:
    """The keys whose value has no neighbour on one side of its grid. A choice between two has no edge."""
    grids = {key: values for key, values in GRIDS[method].items() if len(values) > 2}
    return [key for key, values in grids.items() if settings[key] not in (*values[1:-1], _WHOLE_S)]


@functools.cache
def _case(mixture: str) -> tuple[Case, dict[str, Rate]]:
    case = config.build(config.compose("synth", f"mixture={mixture}".split()), "mixture").render(_SEED)
    return case, {name: bpm if mixture in _EXACT else as_shown(bpm, case.fs) for name, bpm in case.rates_bpm.items()}


@functools.cache
def _score(method: str, changes: frozenset[tuple[str, object]]) -> float:
    overrides = [f"method={method}", *(f"method.{key}={value}" for key, value in changes)]
    separator, scores = config.build(config.compose("separator", overrides), "method"), []
    for case, rates in map(_case, _EXACT + _AS_SHOWN):
        found = dqpp.separate(case.signal, rates, fs=case.fs, method=separator).sources
        scores += [float(sdr_db(found[name], torch.from_numpy(wave))) for name, wave in case.sources.items()]
    return statistics.mean(scores)


def tune(method: str, keys: Sequence[str] | None) -> None:
    """Print each improvement, and which grids are too narrow."""
    best, before = defaults(method), None
    print(f"{method}: {_score(method, frozenset(best.items())):.2f} dB as it is", flush=True)
    while best != before:
        before = best
        for key in (key for key in GRIDS[method] if keys is None or key in keys):
            scores = {value: _score(method, frozenset((best | {key: value}).items())) for value in GRIDS[method][key]}
            value = max(scores, key=lambda value: scores[value])
            if scores[value] > _score(method, frozenset(best.items())) + _WORTH_DB:
                best = best | {key: value}
                print(f"  {key}: {value} gives {scores[value]:.2f} dB", flush=True)
    for key in on_an_edge(method, best):
        print(f"  {key}: {best[key]} lies on an edge of its grid. Widen that.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="+", choices=GRIDS)
    parser.add_argument("--keys", nargs="+", help="tune only these")
    arguments = parser.parse_args()
    for method in arguments.methods:
        tune(method, arguments.keys)


if __name__ == "__main__":
    main()
