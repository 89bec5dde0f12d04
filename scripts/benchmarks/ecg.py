"""Measure the detectors of `dqpp fecg`.

python scripts/benchmarks/ecg.py speed [--hour]     on synthetic leads, in CPU time of one thread
python scripts/benchmarks/ecg.py fetal FOLDER       F1 on WFDB records with .fqrs, as they are and made harder
python scripts/benchmarks/ecg.py leads FOLDER       F1 on each of their leads alone
python scripts/benchmarks/ecg.py adults FOLDER      confident fetal seconds in BIDMC's *_Signals.csv
python scripts/benchmarks/ecg.py ppg FOLDER         maternal errors there, with corrupted ECG, without and with PPG

The detector `causal` is the default one under live rules.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.signal import butter, resample_poly, sosfilt
from threadpoolctl import threadpool_limits

from dqpp import InputWarning, Recording, config, fecg
from dqpp.io.formats.wfdb import library
from dqpp.recording import Floats
from dqpp.tracking import CONFIDENT
from rttraq.ecg import Lullaby
from synth.ecg import AbdominalEcg

_DETECTORS: dict[str, dict[str, Any]] = {"matched": {}, "causal": {"causal": True}, "lullaby": {"detector": "lullaby"}}
_EXCERPTS = {f"a{number:02}" for number in (3, 4, 5, 8, 12, 13, 14, 15, 17, 19, 20, 22, 23, 24, 25)}  # of ADFECGDB
_TOLERANCE_S = 0.05
_BIDMC_FS = 125
_ECG_LEADS = "^(I+|V|AV.|MCL)$"


def errors(found_s: Floats, truth_s: Floats) -> tuple[int, int]:
    """The missed and the false beats within the reference's span. A beat matches at most one."""
    found_s = found_s[(found_s >= truth_s[0] - _TOLERANCE_S) & (found_s <= truth_s[-1] + _TOLERANCE_S)]
    nearest = np.searchsorted((truth_s[1:] + truth_s[:-1]) / 2, found_s)
    hits = len(np.unique(nearest[np.abs(found_s - truth_s[nearest]) <= _TOLERANCE_S]))
    return len(truth_s) - hits, len(found_s) - hits


def f1(found_s: Floats, truth_s: Floats) -> float:
    missed, false = errors(found_s, truth_s)
    return 200 * (len(truth_s) - missed) / (2 * len(truth_s) - missed + false)


def speed(detectors: list[str], hour: bool) -> None:
    def report(what: str, duration_s: int, work: Callable[[], object]) -> None:
        times_s = []
        for _ in range(3 if duration_s <= 300 else 1):
            start = time.process_time()
            work()
            times_s.append(time.process_time() - start)
        print(f"{what}, {duration_s} s: {min(times_s):.2f} s, {duration_s / min(times_s):.0f} x real time")

    for detector in detectors:
        for leads, fs, duration_s in [(1, 250, 60), (4, 1000, 60), *[(4, 1000, 3600)] * hour]:
            given = Recording(AbdominalEcg(duration_s=duration_s, fs=fs, leads=leads).render(0).leads, fs)
            report(f"{detector}, {leads} at {fs} Hz", duration_s, lambda: fecg(given, **_DETECTORS[detector]))  # noqa: B023
    if "lullaby" in detectors:
        signal = torch.tensor(AbdominalEcg(duration_s=300, fs=250, leads=1).render(0).leads)[None]
        lullaby = Lullaby(250, config.compose("fecg", ["detector=lullaby"])["detector"]["band_bpm"])

        @torch.inference_mode()
        def stream() -> None:
            state = lullaby.initial_state(1, 1)
            for block in signal.split(250, -1):
                state = lullaby(block, state)[1]

        report("lullaby, 1 at 250 Hz, a block a second", 300, stream)


def fetal(detectors: list[str], folder: Path) -> None:
    table = _scores(detectors, folder, _variants).drop(columns="record")
    means = table.groupby(["detector", "variant"], sort=False).mean().round(1)
    print(means.sort_index(level=0, sort_remaining=False).to_string())


def single_leads(detectors: list[str], folder: Path) -> None:
    def each(leads: Floats, fs: float, rng: np.random.Generator) -> Iterator[tuple[str, Floats, float]]:
        return ((f"lead {number}", lead, fs) for number, lead in enumerate(leads, 1))

    table = _scores(detectors, folder, each)
    table["kind"] = np.where(table.record.isin(_EXCERPTS), "ADFECGDB excerpts", "others")
    for detector, rows in table.groupby("detector", sort=False):
        print(detector, rows.pivot_table("f1", "kind", "variant", margins=True).round(1).to_string(), sep="\n")
        print(rows.filter(like="confident").mean().round(1).to_string())
        print(rows[rows.f1 < 90].round(1).to_string(index=False))


def _scores(
    detectors: list[str], folder: Path, variants: Callable[..., Iterator[tuple[str, Floats, float]]]
) -> pd.DataFrame:
    rows = []
    for number, header in enumerate(sorted(folder.glob("*.hea"))):
        record = library().rdrecord(header.with_suffix(""))
        truth_s = library().rdann(str(header.with_suffix("")), "fqrs").sample / record.fs
        for variant, leads, fs in variants(record.p_signal.T, record.fs, np.random.default_rng(number)):
            for detector in detectors:
                result = fecg(leads, fs=fs, **_DETECTORS[detector])
                true_bpm = [
                    60 / np.median(np.diff(truth_s[abs(truth_s - s) < 2.5])) for s in result.rates.time_s.tolist()
                ]
                sure = result.rates.confidence["fetal"].numpy() >= CONFIDENT
                wrong = sure & (np.abs(result.rates.bpm["fetal"].numpy() - true_bpm) > 10)
                score = f1(result.beats_s["fetal"].numpy(), truth_s)
                rows.append((header.stem, detector, variant, score, 100 * sure.mean(), 100 * wrong.mean()))
    return pd.DataFrame(
        rows, columns=["record", "detector", "variant", "f1", "confident_pct", "confident_and_wrong_pct"]
    )


def _variants(leads: Floats, fs: float, rng: np.random.Generator) -> Iterator[tuple[str, Floats, float]]:
    order, time_s, filled = rng.permutation(len(leads)), np.arange(leads.shape[1]) / fs, np.nan_to_num(leads)
    size = sosfilt(butter(2, (5, 45), "bandpass", fs=fs, output="sos"), filled).std(1, keepdims=True)
    yield "as recorded", leads, fs
    yield "a quarter of the rate, upside down", -resample_poly(filled, 1, 4, axis=1, padtype="line"), fs / 4
    yield "mains at 60.1 Hz", leads + 5 * size * np.sin(2 * np.pi * (60.1 * time_s + order[:, None] / 7)), fs
    yield "white noise", leads + 0.5 * size * rng.standard_normal(leads.shape), fs
    yield "each lead lost for 10 s", np.where((time_s - 5) // 10 == order[:, None], np.nan, leads), fs
    yield "two leads", leads[order[:2]], fs


def adults(detectors: list[str], folder: Path) -> None:
    rows = {}
    for name, table in _patients(folder):
        choices = {"II": table[["II"]], "all leads": table.filter(regex=_ECG_LEADS)}
        rows[name] = {
            f"{detector}, {label}": 100 * float((confidence >= CONFIDENT).double().mean())
            for detector in detectors
            for label, leads in choices.items()
            for confidence in [fecg(leads.to_numpy().T, fs=_BIDMC_FS, **_DETECTORS[detector]).rates.confidence["fetal"]]
        }
    table = pd.DataFrame(rows).T
    print(pd.concat([table, table.agg(["mean", "max"])]).round(1).to_string())


def ppg(detectors: list[str], folder: Path) -> None:
    """The reference is wfdb's XQRS on the clean lead II, moved by its constant offset from the detector's beats."""
    from wfdb import processing

    rows: dict[str, dict[str, float]] = {}
    for number, (name, table) in enumerate(_patients(folder)):
        clean = resample_poly(table["II"].to_numpy(), 2, 1, padtype="line")
        pulse = Recording(resample_poly(table["PLETH"].to_numpy(), 4, 5, padtype="line"), 100)
        truth_s = processing.xqrs_detect(clean, 250, verbose=False) / 250
        corrupted, rows[name] = _corrupted(clean, 250, np.random.default_rng(number)), {"beats": len(truth_s)}
        for detector in detectors:
            for label, given in (("alone", None), ("PPG", pulse)):
                found_s = fecg(corrupted, fs=250, **_DETECTORS[detector], ppg=given).beats_s["maternal"].numpy()
                offset_s = np.median(found_s - truth_s[np.searchsorted((truth_s[1:] + truth_s[:-1]) / 2, found_s)])
                missed, false = errors(found_s - offset_s, truth_s)
                rows[name] |= {f"{detector} {label} missed": missed, f"{detector} {label} false": false}
    table = pd.DataFrame(rows).T
    print(pd.concat([table, table.agg(["sum"])]).to_string())


def _corrupted(ecg: Floats, fs: int, rng: np.random.Generator) -> Floats:
    """Every 20 s, 4 s are in turn lost, faded, swamped by muscle and motion, or struck by electrode pops."""
    ecg, length = ecg.copy(), 4 * fs
    size = np.median(np.ptp(ecg[: len(ecg) // fs * fs].reshape(-1, fs), axis=1))
    for turn, start in enumerate(range(20 * fs, len(ecg) - 2 * length, 20 * fs)):
        part = ecg[start : start + length]
        noise = sosfilt(butter(2, (2, 40), "bandpass", fs=fs, output="sos"), rng.standard_normal(length))
        pops = np.bincount(rng.integers(length, size=8), rng.choice([-1.5, 1.5], 8), length)
        part[:] = [
            np.nan,
            part.mean() + 0.05 * (part - part.mean()) + 0.05 * size * noise,
            part + 0.7 * size * noise / noise.std(),
            part + size * np.convolve(pops, np.hanning(fs // 16), "same"),
        ][turn % 4]
    return ecg


def _patients(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    for path in sorted(folder.glob("*_Signals.csv")):
        yield path.name.removesuffix("_Signals.csv"), pd.read_csv(path, skipinitialspace=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["speed", "fetal", "leads", "adults", "ppg"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--detectors", nargs="+", choices=_DETECTORS, default=list(_DETECTORS))
    parser.add_argument("--hour", action="store_true", help="also time one hour")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        if arguments.measure == "speed":
            speed(arguments.detectors, arguments.hour)
        elif arguments.folder is None or not arguments.folder.is_dir():
            parser.error(f"{arguments.measure} needs the folder of its recordings")
        else:
            measures = {"fetal": fetal, "leads": single_leads, "adults": adults, "ppg": ppg}
            measures[arguments.measure](arguments.detectors, arguments.folder)


if __name__ == "__main__":
    main()
