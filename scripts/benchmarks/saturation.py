"""Fetal saturation on simulated wombs: the error and the interval's coverage, with and without blood draws.

    python scripts/benchmarks/saturation.py [--anatomies 60] [--sessions 20] [--live] [--cache FOLDER]

Each `synth.Womb` gives 150 s of five detectors at 25 Hz, in turn at rest, in motion and in labour, with the rates given
and the accelerometer withheld. The fetus lies 12 to 25 mm deep, and 0 to 12 dB under the noise at 7 cm. Its saturation
starts between 10 and 80 % and moves by up to 25 points. A session lasts 40 minutes, moves so every 10, and has one draw
after 150 s. A draw has an error of 2 points. Rows after the first 30 s are scored, and a blank counts as 45 % with an
interval from 0 to 100.
"""

import argparse
import pickle
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dqpp
import synth
from dqpp import config
from dqpp.oximetry.saturation import with_saturation
from dqpp.recording import Floats
from synth.probe import DRAW_ERROR_PCT
from synth.womb import TISSUES

DISTANCES_CM = [1.5, 3, 4.5, 7, 10]
FS, SHORT_S, SESSION_S, SETTLE_S = 25, 150, 2400, 30
DRAWS_S = {"no draw": [], "one draw": [75], "three draws": [25, 75, 125]}
SCENES = ("tissue", "pregnancy"), ("tissue_motion", "pregnancy"), ("tissue_labour", "labour")


def _each_tissue(womb: synth.Womb, change: Callable[[synth.Layer], synth.Layer]) -> synth.Womb:
    return replace(womb, **{name: change(getattr(womb, name)) for name in TISSUES if name != "fluid"})  # type: ignore[arg-type]


OUTSIDE: dict[str, Callable[[synth.Womb], synth.Womb]] = {
    "haemoglobin times 2.5": lambda womb: _each_tissue(
        womb, lambda own: replace(own, haemoglobin_um=2.5 * own.haemoglobin_um)
    ),
    "scattering halved, power 2.2": lambda womb: _each_tissue(
        womb, lambda own: replace(own, scattering=own.scattering / 2, scattering_power=2.2)
    ),
    "the fetus 4 cm to the side": lambda womb: replace(womb, across_cm=4, width_cm=5),
}


@dataclass
class Subject:
    seed: int
    depth_mm: float
    truth: Floats
    result: dqpp.Oximetry

    def draws(self, times_s: Sequence[int]) -> tuple[Floats, Floats]:
        rows = np.array(times_s)
        return rows + 1.0, self.truth[rows] + np.random.default_rng(self.seed).normal(0, DRAW_ERROR_PCT, len(rows))


def simulate(seed: int, duration_s: int, live: bool, outside: str | None) -> Subject:
    rng, (light, mixture) = np.random.default_rng(seed), SCENES[seed % len(SCENES)]
    keys = [f"light={light}", f"mixture={mixture}", f"mixture.fs={FS}", f"mixture.duration_s={duration_s}"]
    settings, levels = config.compose("synth", keys), [rng.uniform(10, 80)]
    for _ in range(max(1, duration_s // 600)):
        levels.append(rng.uniform(max(10, levels[-1] - 25), min(80, levels[-1] + 25)))
    case, womb = config.build(settings, "mixture").render(seed), synth.Womb.draw(rng, rng.uniform(12, 25))
    lit = replace(
        config.build(settings, "light"),
        saturation_pct={"maternal": rng.uniform(95, 99), "fetal": np.repeat(levels, 2)},
        snr_db=rng.uniform(-12, 0),
        anatomy=OUTSIDE[outside](womb) if outside else womb,
    ).render(case, seed)
    recording = dqpp.Recording([lit.channels[name] for name in lit.deep], FS, list(lit.deep))
    rates = {name: (np.arange(duration_s), bpm[::FS]) for name, bpm in case.rates_bpm.items()}
    result = dqpp.spo2(recording, rates, distances_cm=DISTANCES_CM, causal=live)
    result = replace(result, absorbance=dqpp.Recording([0], 1), separation=None)
    return Subject(seed, womb.depth_mm, lit.saturation_pct["fetal"][FS::FS], result)


def cached(
    folder: Path | None, live: bool, seed: int, duration_s: int = SHORT_S, outside: str | None = None
) -> Subject:
    file = folder and folder / f"{seed}{'_live' * live}.pickle"
    if file and file.exists():
        return Subject(*pickle.loads(file.read_bytes()))
    subject = simulate(seed, duration_s, live, outside)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(tuple(vars(subject).values())))
    return subject


def knowing(result: dqpp.Oximetry, distances: bool = True, depth_mm: float | None = None) -> dqpp.Oximetry:
    """The same measurements, as if the user had said more or less of the geometry."""
    own = result._circumstances
    assert own and own.setup.geometry
    geometry = replace(own.setup.geometry, depth_mm=depth_mm) if distances else None
    return replace(result, _circumstances=replace(own, setup=replace(own.setup, geometry=geometry)))


def seconds(subject: Subject, draws_s: Sequence[int] = (), result: dqpp.Oximetry | None = None) -> pd.DataFrame:
    """The scores of each second."""
    result = with_saturation(result or subject.result, None, subject.draws(draws_s) if draws_s else None)
    columns = (result.spo2_pct, 45), (result.low_pct, 0), (result.high_pct, 100), (result.confidence, 0)
    pct, low, high, confidence = (values.nan_to_num(blank).numpy() for values, blank in columns)
    truth = subject.truth
    scores = {
        "minutes": result.time_s.numpy() / 60,
        "truth": truth,
        "error": np.abs(pct - truth),
        "guessing": np.abs(45 - truth),
        "bias": pct - truth,
        "covered": (low <= truth) & (truth <= high),
        "width": high - low,
        "confidence": confidence,
        "within_5": np.abs(pct - truth) <= 5,
        "confident": confidence >= 0.5,
        "confident_15_off": (confidence >= 0.5) & (np.abs(pct - truth) > 15),
    }
    return pd.DataFrame(scores)[SETTLE_S:]


def show(title: str, tables: Iterable[pd.DataFrame], **bins: Sequence[float]) -> None:
    table = pd.concat(tables)
    parts = {"all": table}
    for key, edges in bins.items():
        parts |= {f"{key} {span}": part for span, part in table.groupby(pd.cut(table[key], edges), observed=True)}
    means = pd.DataFrame({name: part.iloc[:, 2:].mean() for name, part in parts.items()}).T
    print(f"\n{title}\n{means.round(2).to_string()}", flush=True)


def short_recordings(count: int, subject_for: Callable[..., Subject]) -> None:
    subjects = [subject_for(seed) for seed in range(count)]
    for name, draws_s in DRAWS_S.items():
        show(f"With distances, {name}", (seconds(own, draws_s) for own in subjects), truth=[0, 30, 60, 100])
        show(f"Without, {name}", (seconds(own, draws_s, knowing(own.result, distances=False)) for own in subjects))
    show("With the depth", (seconds(own, (), knowing(own.result, depth_mm=own.depth_mm)) for own in subjects))
    for number, kind in enumerate(OUTSIDE, 1):
        others = [subject_for(1000 * number + seed, outside=kind) for seed in range(max(1, count // 6))]
        for name in ("no draw", "one draw"):
            show(f"{kind}, {name}", (seconds(own, DRAWS_S[name]) for own in others))
    print("\nCalibrated on three draws each, on subjects left out")
    for distances in (False, True):
        fitted = dqpp.calibrate([(knowing(s.result, distances), s.draws(DRAWS_S["three draws"])) for s in subjects])
        print(f"distances {distances}: {fitted.agreement}; guessing the mean {fitted.guessing_mae:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--anatomies", type=int, default=60)
    parser.add_argument("--sessions", type=int, default=20)
    parser.add_argument("--live", action="store_true", help="as with causal=true")
    parser.add_argument("--cache", type=Path, help="keeps the measurements, so that only the estimator runs again")
    args = parser.parse_args()
    warnings.simplefilter("ignore", dqpp.InputWarning)
    subject_for = partial(cached, args.cache, args.live)
    if args.anatomies:
        short_recordings(args.anatomies, subject_for)
    if sessions := [subject_for(10_000 + seed, SESSION_S) for seed in range(args.sessions)]:
        for name, draws_s in {"no draw": [], "one early draw": [SHORT_S]}.items():
            show(f"Sessions, {name}", (seconds(own, draws_s) for own in sessions), minutes=[2.5, 10, 20, 30, 40])


if __name__ == "__main__":
    main()
