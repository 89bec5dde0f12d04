"""``dqpp.load`` and ``result.save``: from a result folder to the result that it was written from, and back."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dqpp import __version__
from dqpp.ecg.delays import Delay
from dqpp.ecg.detection import Heartbeats
from dqpp.errors import InputError
from dqpp.io.inputs import RATES
from dqpp.io.reader import read
from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.saturation import Oximetry
from dqpp.pulse_shape import POINTS, PulseShape
from dqpp.recording import Recording
from dqpp.separation import Separation
from dqpp.tracking import Track
from dqpp.validation import checks, notices
from dqpp.validation.given import usable_device
from dqpp.validation.overwrite import check_writable
from dqpp.writers.folder import staged
from dqpp.writers.provenance import RENEW, outdated, read_summary, written_before
from dqpp.writers.results import (
    ABSORBANCE,
    ANNOTATIONS,
    BEATS,
    FEATURES,
    FETAL_ECG,
    QUALITY,
    RATES_USED,
    REMOVED,
    SATURATION,
    SHAPES,
    SOURCES,
    write_heartbeats,
    write_oximetry,
    write_separation,
    write_shapes,
    write_track,
)
from dqpp.writers.series import as_text
from dqpp.writers.summary import FORMAT_VERSION, SUMMARY, write_summary
from rttraq.pulsation import Pulsation

Saved = Track | Separation | Oximetry | Heartbeats | PulseShape


def load(
    folder: str | os.PathLike[str], *, device: str | torch.device = "cpu"
) -> Track | Separation | Oximetry | Heartbeats | PulseShape:
    """Read a folder that ``save`` or a command wrote, in this release or an earlier one.

    The values have the digits of the files. What a folder does not hold is NaN, such as the signals after
    ``waveforms=none`` or a causal ``dqpp spo2``. DQPP's ``inpaintings`` are not stored, and neither are the
    measurements that `calibrate` needs. A result from other code or weights opens with a warning that it is outdated.

    Args:
        folder: From ``save``, or one input's from ``dqpp track``, ``separate``, ``spo2`` or ``fecg``.
        device: Where the result's tensors go.

    Raises:
        InputError: The folder holds no whole result.
    """
    path, summary = Path(folder), read_summary(Path(folder))
    if summary is None or str(summary.get("command")) not in _READERS:
        inner = sorted(str(file.parent) for file in path.glob(f"*/{SUMMARY}"))
        advice = f"Give one of {', '.join(inner[:5])}" if inner else "Give one of track, separate, spo2, fecg or save"
        raise InputError(f"{path} is not the folder of a result. {advice}.")
    if (version := summary["format_version"]) != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and this is dqpp {__version__}. Upgrade dqpp.")
    if cause := outdated(summary):
        notices.warn(f"The result in {path} is outdated: it is {cause}. {RENEW}")
    stored = _Stored(path, summary, usable_device(device))
    try:
        return _READERS[summary["command"]](stored)
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError, StopIteration) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"The result in {path} is damaged ({cause}). Make it again.") from None


@dataclass(frozen=True)
class _Stored:
    folder: Path
    summary: dict[str, Any]
    device: torch.device

    def find(self, name: str) -> str | None:
        """That file, in whichever format. One of its name may be the user's, and a large one may have been deleted."""
        written = (file for file in self.summary["files"] if Path(file).stem == Path(name).stem and file[-4:] != ".png")
        return next((file for file in written if (self.folder / file).exists()), None)

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values, dtype=float), device=self.device)

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / name)

    def columns(self, name: str) -> dict[str, Tensor]:
        """By their names as they were before `as_text`."""
        if name.endswith(".npz"):
            with np.load(self.folder / name) as arrays:
                return dict(zip(arrays["channels"].tolist(), self.tensor(arrays["data"]), strict=True))
        columns = {str(key): self.tensor(values) for key, values in self.table(name).items()}
        return {key[1:] if as_text(key[1:]) == key else key: values for key, values in columns.items()}

    def by_channel(self, name: str, channels: Sequence[str], samples: int = -1) -> dict[str, Tensor]:
        """The columns ``<channel>.<part>``, as ``(channels, time)`` by part."""
        if name.endswith((".csv", ".npz")):
            columns = self.columns(name)
            keys = [key for key in columns if key != "time_s"]
            parts = [key[len(channels[0]) + 1 :] for key in keys[: len(keys) // len(channels)]]
            values = torch.stack([columns[key] for key in keys])
        else:
            with notices.collect():
                values = self.tensor(read(self.folder / name).data[:, :samples])
            parts = [*self.summary["sources"], "residual"]
        if samples not in (-1, values.shape[1]):
            raise ValueError(f"{name} has {values.shape[1]} rows of {samples}")
        return dict(zip(parts, values.unflatten(0, (len(channels), len(parts))).unbind(1), strict=True))


def _track(stored: _Stored) -> Track:
    columns = stored.columns(RATES)
    names = [key.removesuffix("_bpm") for key in columns if key.endswith("_bpm")]
    bpm, confidence = ({name: columns[f"{name}_{what}"] for name in names} for what in ("bpm", "confidence"))
    return Track(time_s=columns["time_s"], bpm=bpm, confidence=confidence)


def _separation(stored: _Stored) -> Separation:
    summary = stored.summary
    if summary.get("config", {}).get("waveforms") == "none":
        shape = len(summary["channels"]), summary["samples"]
        parts = {name: stored.tensor(np.full(shape, np.nan)) for name in [*summary["sources"], "residual"]}
    else:
        parts = stored.by_channel(stored.find(SOURCES) or SOURCES, summary["channels"], summary["samples"])
    return _separated(stored, parts, summary["channels"], summary["fs"], summary["units"])


def _separated(
    stored: _Stored, parts: dict[str, Tensor], channels: Sequence[str], fs: float, units: Sequence[str] | None
) -> Separation:
    def shaped(values: dict[str, Tensor], ending: str = "") -> dict[str, Tensor]:
        rows = slice(None) if stored.summary.get("has_channel_axis", True) else 0
        return {name.removesuffix(ending): part[rows] for name, part in values.items()}

    sources, start_s = shaped(parts), stored.summary["start_s"]
    residual = sources.pop("residual")
    removed = stored.by_channel(file, channels) if (file := stored.find(REMOVED)) else {}
    time_s = start_s + np.arange(residual.shape[-1]) / fs
    used = next((stored.columns(name) for name in (RATES_USED, RATES) if stored.find(name)), None)

    def rate(name: str) -> Tensor:
        if used is None:
            return stored.tensor(np.full(len(time_s), np.nan))
        return stored.tensor(np.interp(time_s, used["time_s"].cpu().numpy(), used[f"{name}_bpm"].cpu().numpy()))

    return Separation(
        sources=sources,
        residual=residual,
        rates_bpm={name: rate(name) for name in sources},
        fs=fs,
        snr_db=shaped(stored.by_channel(QUALITY, channels), "_snr_db") if stored.find(QUALITY) else None,
        not_found_s={name: list(map(tuple, spans)) for name, spans in stored.summary.get("not_found_s", {}).items()},
        track=_track(stored) if stored.find(RATES) else None,
        removed=shaped(removed),
        removed_bpm={name: rate(name) for name in removed},
        channels=tuple(channels),
        start_s=start_s,
        units=tuple(units) if units else None,
        roles=stored.summary.get("roles", {}),
    )


def _oximetry(stored: _Stored) -> Oximetry:
    summary, rows, separation = stored.summary, stored.columns(SATURATION), None
    channels, fs, nothing = summary["channels_used"], summary.get("fs_used"), rows["time_s"] * torch.nan
    units, file = ["-log(light)"] * len(channels), stored.find(ABSORBANCE)
    light = stored.columns(file) if file else {}
    if fs is None:  # release 0.1.0 did not say to what rate carriers were brought
        fs = round(1 / float(light["time_s"].diff().mean()), 6) if light else summary["fs"]
    if file and len(light.keys() - {"time_s"}) > len(channels):
        separation = _separated(stored, stored.by_channel(file, channels), channels, fs, units)
        samples = separation.recording.data
    elif light:
        samples = torch.stack([light[name] for name in channels]).cpu().numpy()
    else:
        samples = np.full((len(channels), round(summary["samples"] * fs / summary["fs"])), np.nan)
    fit, features = summary["calibration_fit"], stored.columns(FEATURES) if stored.find(FEATURES) else {}
    return Oximetry(
        **{name: rows[name] for name in ("time_s", "ratio", "spo2_pct", "confidence")},  # type: ignore[arg-type]
        low_pct=rows.get("low_pct", nothing),
        high_pct=rows.get("high_pct", nothing),
        source=summary["source"],
        wavelengths_nm=tuple(summary["wavelengths_used_nm"]),
        tissue=summary.get("tissue_model", False),
        calibration=fit
        and Calibration._from_fields(
            fit, 3 if "kept" in (fit.get("correction") or ()) else 2 if "subjects" in fit else 1
        ),
        draws=summary.get("draws", 0),
        absorbance=Recording(samples, fs, channels, start_s=summary["start_s"], units=units, damage={}),
        separation=separation,
        track=_track(stored) if stored.find(RATES) else None,
        _pulsation=Pulsation(nothing, nothing, nothing),
        _support=nothing,
        _stored_features={name: values for name, values in features.items() if name != "time_s"},
    )


def _heartbeats(stored: _Stored) -> Heartbeats:
    summary, beats = stored.summary, stored.table(BEATS)
    return Heartbeats(
        beats_s={name: stored.tensor(beats.time_s[beats.source == name]) for name in ANNOTATIONS},
        rates=_track(stored),
        fetal_ecg=stored.by_channel(FETAL_ECG, summary["channels"], summary["samples"])["fetal"],
        delays=tuple(Delay(**delay) for delay in summary["delays"]),
        fs=summary["fs"],
        channels=tuple(summary["channels"]),
        start_s=summary["start_s"],
    )


def _pulse_shape(stored: _Stored) -> PulseShape:
    summary, table = stored.summary, stored.table(SHAPES)
    layout, rows = (len(summary["channels"]), -1, POINTS), slice(None) if summary["has_channel_axis"] else 0
    mean, sd, time_s = (stored.tensor(table[key]).view(layout).transpose(0, 1) for key in ("mean", "sd", "time_s"))
    return PulseShape(
        phase=stored.tensor(table.phase[:POINTS]),
        mean=mean[0, rows],
        sd=sd[0, rows],
        beats=summary["beats"],
        rejected=summary["rejected"],
        group_time_s=time_s[1:, 0, 0],
        group_mean=mean[1:, rows],
        group_sd=sd[1:, rows],
        source=summary["source"],
        channels=tuple(summary["channels"]),
    )


_READERS: dict[str, Callable[[_Stored], Saved]] = {
    "track": _track,
    "separate": _separation,
    "spo2": _oximetry,
    "fecg": _heartbeats,
    "pulse_shapes": _pulse_shape,
}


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
    sampling = {"fs": result.fs, "start_s": result.start_s, "units": result.units, "samples": result.residual.shape[-1]}
    layout = {"channels": result.recording.channels, "has_channel_axis": result.residual.ndim > 1}
    return "separate", sampling | layout | write_separation(folder, result, exact=True)
