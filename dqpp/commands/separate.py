"""``dqpp separate``: split each input into its sources."""

from collections.abc import Sequence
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
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp separate ward3.csv rates=ward3_rates.csv")
    check_separator(settings)
    checks.count("average_beats", settings["average_beats"])
    checks.flag("reject_beats", settings["reject_beats"])
    if settings["waveforms"] == "compact" and settings["format"] not in ("csv", "npz"):
        raise InputError(f"waveforms=compact writes npz, and not {settings['format']}. Leave out one of the two keys.")
    return run_study([task(path, settings) for path in inputs], settings)


def task(path: Path, settings: Settings) -> Task:
    side_files = {"rates": rates_file(path, settings), "weights": path_of(settings["weights"])}
    side_files["motion_file"] = motion_file(path, settings)
    tracked = [] if side_files["rates"] or settings["rates"] else [RATES]
    waveforms = [waveform_file(name, settings["waveforms"]) for name in (_sources_file(settings), REMOVED)]
    files = (*filter(None, waveforms), RATES_USED, QUALITY, SHAPES, PICTURE, *tracked)
    return Task("separate", settings, path, _separate_file, files, side_files)


def check_separator(settings: Settings) -> None:
    """Refuse the keys of ``conf/separator.yaml``."""
    checks.seed(settings["seed"])
    checks.positive("max_rate_loss_s", settings["max_rate_loss_s"], or_zero=True)
    check_methods(settings, "method")


def _sources_file(settings: Settings) -> str:
    return Path(SOURCES).stem + suffix_of(settings["format"])


def _separate_file(space: Workspace) -> Outcome:
    settings = space.task.settings
    with space.timed("read"):
        recording, motion = read_moving(space.path, settings)
        warn_of_unchosen(recording, settings)
        rates = given_rates(space.path, settings, recording)
    from dqpp.pulse_shape import pulse_shapes
    from dqpp.report.findings import sources_found
    from dqpp.report.waveforms import Sources
    from dqpp.separation import separate, tracker_for

    with space.timed("separate"):
        tracker, options = tracker_for(settings, recording.fs, rates), config.separator_options(settings)
        options["distances_cm"] = distances_in(settings, recording.channels)
        result = separate(recording, rates, tracker=tracker, motion=motion, progress=space.progress, **options)
        shapes = pulse_shapes(result, beats=settings["average_beats"], reject=settings["reject_beats"])
    with space.timed("write"):
        writing, picturing, charting = stages(
            space.progress, writing=1, drawing_the_picture=2 * settings["report"], computing_charts=2 * space.draws
        )
        details = write_separation(space.stage, result, _sources_file(settings), False, settings["waveforms"], writing)
        write_shapes(space.stage / SHAPES, shapes, recording.start_s, settings["average_beats"])
        sources = Sources(recording, result) if space.draws else None
        if sources and settings["report"]:
            picturing(0)
            from dqpp.report.paper import save_grid

            save_grid(space.stage / PICTURE, f"{space.path.absolute().name}, at {result.fs:g} Hz", sources.picture())
        charting(0)
        charts = sources.report(shapes, motion, None) if sources else []
    return Outcome(*sources_found(result), describe_recording(recording) | details, charts)
