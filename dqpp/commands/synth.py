"""``dqpp synth``: write a case folder."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from dqpp import config
from dqpp.config import Settings
from dqpp.errors import InputError, as_input_error
from dqpp.io.inputs import input_files
from dqpp.io.reader import read
from dqpp.io.sidecars.rate_files import read_traces
from dqpp.recording import Floats, Recording, runs
from dqpp.report import terminal
from dqpp.report.charts import Chart
from dqpp.report.page import REPORT, write_report
from dqpp.report.results import case_charts, recording_charts
from dqpp.separation import separate
from dqpp.tracking import make_tracker
from dqpp.validation import checks, notices
from dqpp.validation.overwrite import check_writable
from dqpp.validation.rates import sample_rates
from dqpp.writers import case as cases
from dqpp.writers.folder import staged
from dqpp.writers.provenance import fingerprint, written_before
from dqpp.writers.summary import SUMMARY, describe_file, write_summary
from synth import AbdominalEcg, Case, Contour, EcgCase, Mixture, Source, Trace, cut_beats, mean_shape

_BREATH_RANGE_BPM = (5.0, 40.0)
_PULSE_SIZE_S = 4

_Made = tuple[Case | EcgCase, Callable[[], Sequence[Chart]]]  # and what makes its charts


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    if inputs:
        raise InputError(
            f"dqpp synth takes no INPUT, but got {inputs[0]}. Give a recording as background=FILE or beats=SOURCE:FILE."
        )
    folder = Path(settings["out"])
    terminal.result(f"{make_case(folder, settings)} -> {folder}")
    return True


def make_case(folder: Path, settings: Settings) -> str:
    """Render the mixture and write ``folder``. Says what it holds."""
    seed, overwrite = checks.seed(settings["seed"]), checks.flag("overwrite", settings["overwrite"])
    files = [file for _, path, _ in _recorded(settings) for file in input_files(path)]
    if isinstance(settings["rates"], str):
        files.append(Path(settings["rates"]))
    if background := settings.get("background"):
        files += input_files(Path(str(background)))
    recipe = config.build(settings, "mixture")
    if isinstance(recipe, AbdominalEcg):
        write, names = _write_ecg, list(cases.ECG_CASE_FILES)
    elif background:
        write, names = _write_on_background, list(cases.BACKGROUND_CASE_FILES)
    else:
        write, names = _write_optical, list(cases.LIT_CASE_FILES if settings.get("light") else cases.CASE_FILES)
    check_writable(folder, (*names, REPORT, SUMMARY), overwrite=overwrite, inputs=files)
    # The truth of an earlier case must not pass for this one's.
    with terminal.warnings() as warnings, staged(folder, replacing=written_before(folder, "synth", files)) as stage:
        case, charts = write(stage, recipe, settings, seed)
        samples = len(next(iter(case.rates_bpm.values())))
        line = f"{', '.join(case.sources)}: {samples / case.fs:g} s at {case.fs:g} Hz"
        if checks.flag("report", settings["report"]):
            write_report(stage / REPORT, "synth", folder.absolute().name, line, warnings, settings, charts=charts())
        inputs, written = [describe_file(file) for file in files], sorted(os.listdir(stage))
        details = {"inputs": inputs, "fs": case.fs, "samples": samples, "sources": list(case.sources), "files": written}
        mark = fingerprint("synth", settings, {})
        write_summary(stage, "synth", settings, warnings, result=line, **details, fingerprint=mark)
    return line


def _write_ecg(folder: Path, recipe: Any, settings: Settings, seed: int) -> _Made:
    for key in ("light", "shape", "beats", "rates", "channels", "fs", "background", "shares"):
        if settings.get(key):
            raise InputError(f"An ECG takes no {key}=. Its settings are those of mixture; --help lists them.")
    cases.write_ecg_case(folder, case := recipe.render(seed))
    return case, partial(recording_charts, Recording(case.leads, case.fs))


def _write_optical(folder: Path, recipe: Mixture, settings: Settings, seed: int) -> _Made:
    if settings.get("shares"):
        raise InputError("shares are those of a fetus in a real recording. Add background=FILE.")
    light = config.build(settings, "light") if settings.get("light") else None
    recipe = _with_rates(_with_beats(recipe, settings), settings)
    with as_input_error("The mixture cannot be made. "):
        case = recipe.render(seed)
        lit = light and light.render(case, seed)
    if light and lit:
        cases.write_lit_case(folder, case, lit, light.deep_source)
    else:
        cases.write_case(folder, case)
    return case, partial(case_charts, case, lit)


def _write_on_background(folder: Path, recipe: Mixture, settings: Settings, seed: int) -> _Made:
    """The mixture's fetus alone, added to a real recording."""
    if settings.get("light"):
        raise InputError("A background has its own light. Leave out light=.")
    background = read(Path(str(settings["background"])), settings["channels"], settings["fs"])
    if "fetal" not in recipe.sources:
        raise InputError("The mixture has no source called fetal to add to the background. Try mixture=pregnancy.")
    fetus, fs = replace(recipe.sources["fetal"], breathing=None), background.fs
    duration_s = background.data.shape[1] / fs
    try:
        recipe = Mixture(duration_s=duration_s, fs=fs, sources={"fetal": fetus}, variant=recipe.variant)
    except ValueError:
        raise InputError("The background is too short to hold a pulse. Give half a minute or more.") from None
    recipe = _with_beats(recipe, settings | {"channels": None, "fs": None})
    with as_input_error("The fetus cannot be made. "):
        case = _with_rates(recipe, settings).render(seed)
    fetal = _fetal_gains(background, settings["shares"])[:, None] * case.sources["fetal"]
    both = Recording(background.data + fetal, fs, background.channels, units=background.units, damage={})
    cases.write_background_case(folder, case, both, fetal)
    return case, partial(recording_charts, both)


def _fetal_gains(background: Recording, shares: object) -> Floats:
    """For each channel, the size of the adult's pulse times the channel's share, with the sign of most of her beats.

    By default the shares grow evenly, from nothing in the first channel to 1 in the last.
    """
    count = len(background.channels)
    if shares is None:
        shares = np.linspace(1, 0, count)[::-1].tolist()
    if not isinstance(shares, list) or len(shares) != count:
        raise InputError(f"shares is {shares!r}. Give a number for each channel: {', '.join(background.channels)}.")
    shares = np.array([checks.positive("A share", share, or_zero=True) for share in shares])
    with notices.collect():  # how well the rest of the recording separates does not matter here
        pulses = separate(background, tracker=make_tracker(background.fs, sources="adult")).sources["pulse"]
    pulse = pulses.nan_to_num(0).numpy()
    # The median over time, since motion inflates a pulse and a gap empties it.
    power = ndimage.uniform_filter1d(pulse**2, round(_PULSE_SIZE_S * background.fs))
    sizes = np.sqrt([np.median(row[row > 1e-6 * row.max()]) if row.any() else 0 for row in power])
    if not (shares * sizes).any():
        raise InputError(
            "The background shows no adult's pulse in a channel with a share, so the fetus's level has no measure. "
            "Check channels=, fs= and shares=."
        )
    # A beat rises faster than it falls. In raw light it points down.
    slopes = np.diff(pulse[sizes > 0] / sizes[sizes > 0, None]).clip(-5, 5)
    return np.asarray(np.sign(np.sum(slopes**3)) * shares * sizes)


def _recorded(settings: Settings) -> list[tuple[str, Path, bool]]:
    """Each source that takes its shape from a file, the file, and whether its beats are averaged."""
    shape, beats = settings["shape"] or {}, settings["beats"] or {}
    for name in shape.keys() & beats.keys():
        raise InputError(f"{name} is named in both shape and beats. Choose one.")
    return [(name, Path(path), name in shape) for name, path in (shape | beats).items()]


def _with_beats(mixture: Mixture, settings: Settings) -> Mixture:
    """Give sources the beats of recordings, or their mean."""
    recorded, channels = _recorded(settings), settings["channels"]
    if not recorded and (channels or settings["fs"] is not None):
        raise InputError(
            "channels and fs describe the files of background=, shape= and beats=. The result's rate is mixture.fs."
        )
    if channels and len(channels) not in (1, len(recorded)):
        raise InputError(f"channels names {len(channels)} columns for {len(recorded)} file(s). Give one, or one each.")
    for number, (name, path, averaged) in enumerate(recorded):
        recording = read(path, [channels[number % len(channels)]] if channels else None, settings["fs"])
        if len(recording.channels) > 1:
            listed = ", ".join(recording.channels)
            raise InputError(f"{path} has several channels. Choose one with channels=[NAME] from: {listed}.")
        rate, cut = _source(mixture, name).rate, mean_shape if averaged else cut_beats
        # The recipe's own rate tells whether to look for breaths or for pulses.
        breathes = isinstance(rate, Contour) and rate.mean_bpm < _BREATH_RANGE_BPM[1]
        with as_input_error(f"No beats for {name} could be taken from channel {recording.channels[0]}. "):
            samples = _longest_stretch(name, recording)
            shape = cut(samples, recording.fs, _BREATH_RANGE_BPM) if breathes else cut(samples, recording.fs)
            mixture = mixture.with_source(name, shape=shape)
    return mixture


def _longest_stretch(name: str, recording: Recording) -> Floats:
    (samples,) = recording.data
    edges = runs(np.isfinite(samples))
    if len(edges) == 0:
        raise ValueError("It is empty. Choose another with channels=[NAME].")
    start, end = edges[np.diff(edges).argmax()]
    if len(edges) > 1:
        used = notices.spans([(recording.time_s[start], recording.time_s[end - 1])])
        notices.warn(f"The recording for {name} has gaps. Only its longest stretch was used: {used}.")
    return samples[start:end]


def _with_rates(mixture: Mixture, settings: Settings) -> Mixture:
    """Make sources follow the given rates, which must cover the mixture's duration."""
    rates = settings["rates"]
    max_loss_s = checks.positive("max_rate_loss_s", settings["max_rate_loss_s"], or_zero=True)
    if isinstance(rates, str):
        expected = list(mixture.sources)
        rates = read_traces(Path(rates), settings["rate_columns"], expected=expected, fs=settings["rates_fs"])
    elif settings["rate_columns"]:
        raise InputError("rate_columns names columns of a rates file. Add rates=FILE.")
    if rates is None:
        return mixture
    for name in rates:
        _source(mixture, name)
    time_s = np.arange(round(mixture.duration_s * mixture.fs)) / mixture.fs
    for name, bpm in zip(rates, sample_rates(rates, time_s, mixture.fs, max_loss_s)[0], strict=True):
        mixture = mixture.with_source(name, rate=Trace(times_s=time_s, bpm=bpm))
    return mixture


def _source(mixture: Mixture, name: str) -> Source:
    if name not in mixture.sources:
        raise InputError(f"The mixture has no source called {name!r}. {notices.choices(name, mixture.sources)}")
    return mixture.sources[name]
