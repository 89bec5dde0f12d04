"""``dqpp train``: fit the joint tracker, the deep prior's networks or the emulator of tissue on simulation."""

from collections.abc import Callable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.report import terminal
from dqpp.report.page import REPORT, write_report
from dqpp.validation import checks
from dqpp.validation.given import usable_device
from dqpp.validation.overwrite import check_writable
from dqpp.writers.folder import staged
from dqpp.writers.summary import SUMMARY, write_summary

WEIGHTS, PRIOR, TISSUE = "weights.npz", "prior.npz", "tissue.npz"


class _Trained(NamedTuple):
    """How to save a model, and how it did on unseen recordings: for the summary, the report and the terminal."""

    save: Callable[[Path], None]
    scores: dict[str, Any]
    figures: dict[str, float]
    heading: str
    lines: list[str]
    usage: str


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Train, score on unseen recordings, and write the weights."""
    if inputs:
        raise InputError(f"dqpp train takes no INPUT, but got {inputs[0]}. It makes its own recordings.")
    models = {"tracker": (_tracker, WEIGHTS), "prior": (_prior, PRIOR), "tissue": (_tissue, TISSUE)}
    if (model := settings["model"]) not in list(models):
        raise InputError(f"model is {model!r}. Choose from: {', '.join(models)}.")
    if model != "tracker" and (settings["keep"] or settings["start"] or settings["spectrum"] != "stft"):
        raise InputError(f"keep=, start= and spectrum= are the tracker's. Leave them out for model={model}.")
    train, file = models[model]
    count, epochs = checks.count("recordings", settings["recordings"]), checks.count("epochs", settings["epochs"])
    learning_rate, seed = checks.positive("learning_rate", settings["learning_rate"]), checks.seed(settings["seed"])
    folder = Path(settings["out"])
    overwrite, read = checks.flag("overwrite", settings["overwrite"]), [Path(str(settings["start"] or ""))]
    check_writable(folder, (file, REPORT, SUMMARY), overwrite=overwrite, inputs=read if settings["start"] else [])
    device, started = usable_device(settings["device"]), perf_counter()
    with terminal.progress("training") as progress:
        trained = train(
            settings,
            count=count,
            epochs=epochs,
            learning_rate=learning_rate,
            seed=seed,
            device=device,
            progress=progress,
        )
    with staged(folder) as stage:
        trained.save(stage / file)
        timings = {"train": round(perf_counter() - started, 1)}
        write_summary(stage, "train", settings, [], **trained.scores, timings_s=timings)
        line = f"{trained.heading}, with {epochs} epochs on {count} synthetic ones"
        write_report(stage / REPORT, "train", folder.absolute().name, line, [], settings, trained.figures)
    for line in (f"{trained.heading}:", *trained.lines, trained.usage.format(folder / file)):
        terminal.result(line)
    return True


def _tracker(settings: Settings, **options: Any) -> _Trained:
    from dqpp.training.train import train
    from dqpp.training.weights import save_models

    start = None if settings["start"] is None else Path(str(settings["start"]))
    models, errors = train(spectrum=settings["spectrum"], keep=settings["keep"], start=start, **options)
    return _Trained(
        lambda path: save_models(path, models),
        {"unseen_error_bpm": errors},
        {f"{role}_{when}_bpm": bpm for role, error in errors.items() for when, bpm in error.items()},
        "Mean error on unseen recordings, before and after training",
        [f"  {role:<8}{error['before']:6.1f} -> {error['after']:.1f} bpm" for role, error in errors.items()],
        "Use it with: dqpp track INPUT weights={}",
    )


def _prior(settings: Settings, **options: Any) -> _Trained:
    from dqpp.deep_prior.pretrained import save_networks
    from dqpp.training.train_prior import train_prior

    networks, gains = train_prior(**options)
    return _Trained(
        lambda path: save_networks(path, networks),
        {"unseen_gain_db": gains},
        {f"{name}_gain_db": gain for name, gain in gains.items()},
        "Mean gain over the joint fit on unseen recordings",
        [f"  {name:<12}{gain:6.2f} dB" for name, gain in gains.items()],
        "Use it with: dqpp separate INPUT method=dqpp method.pretrained.weights={}",
    )


def _tissue(settings: Settings, **options: Any) -> _Trained:
    from dqpp.oximetry.tissue.emulator import SHIPPED_EMULATOR, save_emulator
    from dqpp.training.train_tissue import train_tissue

    emulator, errors = train_tissue(**options)
    words = " ".join(f"{key}={settings[key]}" for key in ("model", "recordings", "epochs", "learning_rate", "seed"))
    return _Trained(
        lambda path: save_emulator(path, emulator, f"dqpp train {words}"),
        {"unseen_error_pct": errors},
        {f"{name}_error_pct": error for name, error in errors.items()},
        "Median error of the ratio between two wavelengths, on unseen anatomies",
        [f"  {name:<12}{error:6.2f} %" for name, error in errors.items()],
        f"To use it, copy {{}} over the package's training/{SHIPPED_EMULATOR.name}",
    )
