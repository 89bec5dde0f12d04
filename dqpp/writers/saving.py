"""``result.save``: a result from Python as a folder like its command's."""

from pathlib import Path

from dqpp.ecg.detection import Heartbeats
from dqpp.io.inputs import RATES
from dqpp.oximetry.saturation import Oximetry
from dqpp.pulse_shape import PulseShape
from dqpp.separation import Separation
from dqpp.tracking import Track
from dqpp.validation import checks
from dqpp.validation.overwrite import check_writable
from dqpp.writers.beats import write_heartbeats
from dqpp.writers.folder import staged
from dqpp.writers.provenance import read_summary, written_before
from dqpp.writers.results import SHAPES, write_oximetry, write_separation, write_shapes, write_track
from dqpp.writers.summary import SUMMARY, write_summary

Saved = Track | Separation | Oximetry | Heartbeats | PulseShape


def save(result: Saved, folder: Path, overwrite: bool) -> None:
    """The files of an earlier result go, since they would pass for this one's."""
    check_writable(folder, [SUMMARY], overwrite=checks.flag("overwrite", overwrite))
    with staged(folder, replacing=written_before(folder, (read_summary(folder) or {}).get("command", ""), [])) as stage:
        command, details = _write(stage, result)
        files = sorted(file.name for file in stage.iterdir())
        check_writable(folder, files, overwrite=overwrite)
        write_summary(stage, command, {}, [], result=result._described(), **details, files=files)


def _write(folder: Path, result: Saved) -> tuple[str, dict[str, object]]:
    """The command that gives such a result, and its fields in the summary."""
    if isinstance(result, Track):
        write_track(folder / RATES, result, exact=True)
        return "track", {"sources": list(result.bpm)}
    if isinstance(result, PulseShape):
        write_shapes(folder / SHAPES, {result.source: result}, 0.0, None, exact=True)
        counts = {"beats": result.beats, "rejected": result.rejected, "has_channel_axis": result.mean.ndim > 1}
        return "pulse_shapes", {"source": result.source, "channels": result.channels, **counts}
    if isinstance(result, Oximetry):
        light = result.absorbance
        sampling = {"fs": light.fs, "samples": light.data.shape[1], "start_s": light.start_s}
        return "spo2", sampling | write_oximetry(folder, result, exact=True)
    if isinstance(result, Heartbeats):
        layout = {"samples": result.fetal_ecg.shape[1], "channels": result.channels}
        return "fecg", {"fs": result.fs, "start_s": result.start_s} | layout | write_heartbeats(folder, result, True)
    layout = {"samples": result.residual.shape[-1], "channels": result.recording.channels}
    own = {"fs": result.fs, "start_s": result.start_s, "units": result.units}
    return "separate", own | layout | {"has_channel_axis": result.residual.ndim > 1} | write_separation(
        folder, result, exact=True
    )
