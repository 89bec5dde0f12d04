"""``dqpp separate``: split each input into its sources."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from dqpp import config
from dqpp.commands.runtime.study import Outcome, Task, Workspace, check_methods, run_study
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.device import distances_in
from dqpp.io.from_settings import given_rates, motion_file, path_of, rates_file, read_moving, warn_of_unchosen
from dqpp.io.inputs import RATES
from dqpp.progress import stages
from dqpp.validation import checks
from dqpp.writers.export import suffix_of, waveform_file
from dqpp.writers.results import QUALITY, RATES_USED, REMOVED, SHAPES, SOURCES, write_separation, write_shapes
from dqpp.writers.summary import describe_recording

PICTURE = "separation.png"


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Separate every input that can be, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp separate ward3.csv rates=ward3_rates.csv")
    check_separator(settings)
    checks.count("average_beats", settings["average_beats"])
    checks.flag("reject_beats", settings["reject_beats"])
    if settings["waveforms"] == "compact" and settings["format"] not in ("csv", "npz"):
        raise InputError(f"waveforms=compact writes npz, and not {settings['format']}. Leave out one of the two keys.")
    return run_study([task(path, settings) for path in inputs], settings)


def task(path: Path, settings: Settings) -> Task:
    """The work on one input."""
    side_files = {"rates": rates_file(path, settings), "weights": path_of(settings["weights"])}
    side_files["motion_file"] = motion_file(path, settings)
    is_tracked = not side_files["rates"] and not settings["rates"]
    waveforms = filter(
        None, (waveform_file(name, settings["waveforms"]) for name in (_sources_file(settings), REMOVED))
    )
    files = (*waveforms, RATES_USED, QUALITY, SHAPES, PICTURE, *[RATES] * is_tracked)
    return Task("separate", settings, path, partial(_separate_file, settings=settings), files, side_files)


def check_separator(settings: Settings) -> None:
    """Refuse the keys of ``conf/separator.yaml``."""
    checks.seed(settings["seed"])
    checks.positive("max_rate_loss_s", settings["max_rate_loss_s"], or_zero=True)
    check_methods(settings, "method")


def _sources_file(settings: Settings) -> str:
    return Path(SOURCES).stem + suffix_of(settings["format"])


def _separate_file(space: Workspace, settings: Settings) -> Outcome:
    with space.timed("read"):
        recording, motion = read_moving(space.path, settings)
        warn_of_unchosen(recording, settings)
        rates = given_rates(space.path, settings, recording)
    from dqpp.pulse_shape import pulse_shapes
    from dqpp.report.findings import sources_found
    from dqpp.report.results import separation_charts
    from dqpp.separation import separate, tracker_for

    with space.timed("separate"):
        tracker = tracker_for(settings, recording.fs, rates)
        separation = separate(
            recording,
            rates,
            tracker=tracker,
            motion=motion,
            distances_cm=distances_in(settings, recording.channels),
            progress=space.progress,
            **config.separator_options(settings),
        )
        shapes = pulse_shapes(separation, beats=settings["average_beats"], reject=settings["reject_beats"])
    with space.timed("write"):
        writing, picturing, charting = stages(
            space.progress, writing=1, drawing_the_picture=2 * settings["report"], computing_charts=2 * space.draws
        )
        details = write_separation(
            space.stage, separation, _sources_file(settings), False, settings["waveforms"], writing
        )
        write_shapes(space.stage / SHAPES, shapes, recording.start_s, settings["average_beats"])
        if settings["report"]:
            picturing(0)
            from dqpp.report.picture import save_separation

            save_separation(space.stage / PICTURE, recording, separation, title=space.path.absolute().name)
        charting(0)
        charts = separation_charts(recording, separation, shapes, motion) if space.draws else []
    return Outcome(*sources_found(separation), describe_recording(recording) | details, charts)
