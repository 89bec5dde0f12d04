"""From a live stream's blocks to a row a second, and to what the page shows."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dqpp import config
from dqpp.config import Settings
from dqpp.io.device import device_of, distances_in
from dqpp.io.motion import warn_of_accelerometers
from dqpp.monitor.feeds import Feed
from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.estimator import PLAUSIBLE, Estimator, Measurement
from dqpp.oximetry.live import LiveOximeter, require_human
from dqpp.oximetry.measure import chosen_source
from dqpp.oximetry.optics import Optics
from dqpp.oximetry.probe import Probe, fault_of, lay_out, states_wavelengths
from dqpp.oximetry.saturation import basis
from dqpp.oximetry.setup import set_up
from dqpp.recording import Floats, Recording
from dqpp.report.charts import colours
from dqpp.report.spectrograms import COMBINED_FS, Combiner
from dqpp.tracking import CONFIDENT, LiveTracker, tracker_from
from dqpp.validation import notices
from dqpp.validation.given import usable_device
from rttraq.front_end import FrontEnd
from rttraq.oximeter import RATES_BPM, Readings
from rttraq.pulsation import Features, Pulsation
from rttraq.sources import FAINT
from rttraq.spectra import RATE_HZ
from rttraq.streaming import joined

CHART_S = 600
_LEVEL_S, _QUALITY_S = 10, 8
_SATURATION = ["ratio", "spo2_pct", "confidence", "uncalibrated", "low_pct", "high_pct"]
_SHOWN_S = 120
_TOP_BPM, _RANGE_DB, _BINS_IN_ONE = 270, 30, 3
_BREATHING_BINS = 25  # up to 44 bpm, which must not set the scale


class Analysis:
    """Tracks one stream, and measures its saturation if it has wavelengths. Its memory does not grow.

    Attributes:
        columns: The names of a row's values after its time.
    """

    def __init__(
        self,
        channels: Sequence[str],
        fs: float,
        stated_nm: Sequence[float] | None,
        settings: Settings,
        saturation: bool | None,
        motion: int = 0,
    ) -> None:
        """With ``saturation=None``, there is one if wavelengths are known. The last ``motion`` channels are motion."""
        channels, self.motion = channels[: len(channels) - motion], motion
        if not motion:
            warn_of_accelerometers(channels)
        self.pending = torch.zeros(motion, 0, dtype=torch.float64)
        self.device = usable_device(settings["device"])
        self.optics = Optics(channels, fs, settings["dark"], settings["carriers_hz"], settings["wavelengths"])
        names, self.fs = self.optics.channels, self.optics.fs
        stated_nm = stated_nm and [stated_nm[number] for number in self.optics.lit]
        self.estimator: Estimator | None = None
        self.probe = Probe((math.nan,), tuple((number,) for number in range(len(names))))
        tracker = tracker_from(settings, self.fs).to(self.device)
        self.tracker = LiveTracker(tracker, len(names), motion, distances_in(settings, names))
        self.names, self.roles = tracker.names, tracker.role_of
        require_human(tracker.tempo)
        self.source = chosen_source(settings["source"], self.names)
        described = device_of(settings["probe"])
        known = settings["wavelengths"] or settings["distances_cm"] or states_wavelengths(names, stated_nm)
        known = known or any(len(detector.channels) > 1 for detector in described.detectors)
        if saturation or (saturation is None and known):
            self.probe = lay_out(names, settings["wavelengths"], stated_nm, described, settings["distances_cm"])
            calibration = None if settings["calibration"] is None else Calibration.load(settings["calibration"])
            setup = set_up(names, self.probe, settings["depth_mm"], settings["extinction"], calibration)
            self.estimator = Estimator(setup, self.source, self.roles[self.source] == FAINT, calibration, causal=True)
            self.estimator.warn_of_limits()
        memory_s = config.build(settings, "pooling").memory_s
        self.oximeter = LiveOximeter(self.fs, self.probe, self.roles, self.source, memory_s, motion)
        self.columns = rate_columns(self.names) + (_SATURATION if self.estimator else [])
        self.recent = torch.full((len(names), math.ceil(_LEVEL_S * self.fs)), torch.nan, dtype=torch.float64)
        self.rows: deque[list[float]] = deque(maxlen=CHART_S)
        self.clarity: deque[Tensor] = deque(maxlen=_QUALITY_S)
        self.readings: Readings | None = None
        self.faults: list[str] = []
        self.doubt: str | None = None

    @property
    def basis(self) -> str:
        """What the saturation rests on, if there is one."""
        return basis(self.estimator.tissue is not None, self.estimator.calibration) if self.estimator else ""

    @torch.inference_mode()
    def add(self, block: Tensor) -> tuple[Tensor, list[list[float]]]:
        """Take ``(channels, time)``. Gives its light and motion, and the time and `columns` of each new second."""
        raw, motion = block.to(self.device).tensor_split([len(block) - self.motion])
        light = self.optics(raw)
        motion = self._in_step(motion, light.shape[1])
        both = torch.cat([light, motion])
        self.recent = joined(self.recent, light)[1]
        rates = self.tracker(both)
        if self.estimator is not None and len(rates.time_s):
            self.faults = self._faults()
        usable = light.clone()
        for detector, fault in zip(self.probe.detectors, self.faults, strict=False):
            usable[list(detector) if fault else []] = torch.nan
        readings = self.oximeter(usable, motion, rates)
        columns = [rates.time_s, *rates.bpm[0].round(decimals=2), *rates.confidence[0].round(decimals=3)]
        if self.estimator is not None:
            pulsation = Pulsation(*(part[0] for part in readings.pulsation))
            measured = Measurement(pulsation, readings.support[0], Features(*(part[0] for part in readings.features)))
            pct, low, high, confidence, doubts = self.estimator(measured)
            marked = torch.full_like(pct, self.estimator.calibration is None)
            columns += [pulsation.ratios[0].round(decimals=4), pct.round(decimals=2), confidence.round(decimals=3)]
            columns += [marked, low.round(decimals=2), high.round(decimals=2)]
            if len(pct):
                causes = (cause for cause, applies in doubts.items() if applies[-1] and confidence[-1] < CONFIDENT)
                self.doubt = next(causes, None)
        rows = torch.stack([column.double() for column in columns], 1).tolist()
        if rows:
            self.readings = readings
            self.rows.extend(rows)
            self.clarity.extend(readings.clarity[0])
        return both, rows

    def view(self) -> dict[str, Any]:
        """What the page shows, with None in place of all that the signal does not support."""
        view = rates_view(self.rows, self.names)
        view.update(source=self.source, beat=None, periods=None)
        is_found = view["sources"][self.names.index(self.source)]["bpm"] is not None
        # Something repeats at a guessed rate too, such as what is left of the mother. It is no sign of the source.
        qualities = torch.stack(list(self.clarity)).mean(0) if is_found else torch.zeros(len(self.probe.detectors))
        view["detectors"] = [
            {"name": ", ".join(self.optics.channels[number] for number in detector), "quality": round(quality, 2)}
            for detector, quality in zip(self.probe.detectors, qualities.tolist(), strict=True)
        ]
        if self.readings is not None:
            power = self.readings.spectrum[0, -1]
            view["periods"] = {"s": _short(60 / RATES_BPM), "power": _short(power / power.max().clamp(min=1e-30))}
            view["beat"] = _short(self.readings.beat[0, -1]) if is_found else None
        return view | {"saturation": self.estimator and self._saturation_view(self.estimator)}

    def _saturation_view(self, estimator: Estimator) -> dict[str, Any]:
        table = dict(zip(["time_s", *self.columns], np.reshape(self.rows, (-1, len(self.columns) + 1)).T, strict=True))
        history = _sure(table["spo2_pct"], table["confidence"])
        return {
            "pct": history[-1] if history else None,
            "history": history,
            "low": _sure(table["low_pct"], table["confidence"], PLAUSIBLE),
            "high": _sure(table["high_pct"], table["confidence"], PLAUSIBLE),
            "basis": self.basis,
            "calibrated": estimator.calibration is not None,
            "fault": self.faults[0] if self.faults and all(self.faults) else None,
            "doubt": self.doubt,
        }

    def _in_step(self, motion: Tensor, rows: int) -> Tensor:
        """Demodulation slows the light, so the motion is averaged over each of its steps."""
        hop = self.optics.lock_in.hop if self.optics.lock_in else 1
        due, self.pending = torch.cat([self.pending.to(motion), motion], -1).tensor_split([rows * hop], -1)
        return due.unflatten(-1, (rows, hop)).mean(-1)

    def _faults(self) -> list[str]:
        recent = Recording(self.recent, self.fs, self.optics.channels)
        faults = [fault_of(recent, detector) for detector in self.probe.detectors]
        for fault in filter(None, faults):
            notices.warn(f"A detector was left out for a time. {fault}")
        return faults


class PulseAnalysis:
    """What `EcgAnalysis` is for ECG. Its spectrogram is RT-TRAQ's as published, of the channels' combination."""

    def __init__(self, feed: Feed, settings: Settings) -> None:
        saturation = None if settings["saturation"] else False
        analysis = Analysis(feed.channels, feed.fs, feed.wavelengths_nm, settings, saturation, feed.motion)
        self.analysis, self.names, self.columns = analysis, analysis.names, analysis.columns
        column = 1 + analysis.names.index(analysis.source)

        def latest(time_s: Floats) -> Floats:
            return np.full(len(time_s), analysis.rows[-1][column] if analysis.rows else np.nan)

        faint = latest if analysis.roles[analysis.source] == FAINT else None
        self.combiner = Combiner(analysis.fs, len(analysis.optics.channels), analysis.motion, faint=faint)
        paper = config.compose("tracking", ["tracker=rttraq"])["tracker"]
        self.front, self.spectrum = FrontEnd(COMBINED_FS, RATE_HZ), config.build(paper, "spectrum")
        self.states = [module.initial_state(1) for module in (self.front, self.spectrum)]
        self.bins = int((self.spectrum.bpm <= _TOP_BPM).sum()) // _BINS_IN_ONE * _BINS_IN_ONE
        self.levels = torch.zeros(self.bins // _BINS_IN_ONE, _SHOWN_S, dtype=torch.uint8)

    @torch.inference_mode()
    def add(self, block: Floats) -> list[list[float]]:
        """Take ``(channels, time)``. Gives the time and `columns` of each new second."""
        light, rows = self.analysis.add(torch.from_numpy(block))
        if len(wave := self.combiner(light)):
            self._extend_spectrogram(wave)
        return rows

    def finish(self) -> None:
        """Nothing is left open."""

    def view(self) -> dict[str, Any]:
        spectrogram = {"levels": self.levels.tolist(), "bin_bpm": float(self.spectrum.bpm[_BINS_IN_ONE])}
        return self.analysis.view() | {"spectrogram": spectrogram}

    def _extend_spectrogram(self, wave: torch.Tensor) -> None:
        samples, self.states[0] = self.front(wave[None], self.states[0])
        magnitudes, self.states[1] = self.spectrum(samples.nan_to_num(0), self.states[1])
        magnitudes = magnitudes[0, :, : self.bins].unflatten(-1, (-1, _BINS_IN_ONE)).amax(-1)
        level_db = 20 * (magnitudes / magnitudes[..., _BREATHING_BINS:].amax(-1, keepdim=True)).log10()
        self.levels = joined(self.levels, (255 * (1 + level_db / _RANGE_DB)).nan_to_num(0).clamp(0, 255).byte().mT)[1]


def rate_columns(names: Sequence[str]) -> list[str]:
    """What follows the time in every row."""
    return [f"{name}_{what}" for what in ("bpm", "confidence") for name in names]


def rates_view(rows: Sequence[Sequence[float]], names: Sequence[str]) -> dict[str, Any]:
    """Each source's confident rates, from rows that start with the time and `rate_columns`."""
    time_s, *columns = np.reshape([row[: 1 + 2 * len(names)] for row in rows], (-1, 1 + 2 * len(names))).T
    histories = map(_sure, columns, columns[len(names) :])
    sources = [
        {"name": name, "colour": colour, "bpm": history[-1] if history else None, "history": history}
        for (name, colour), history in zip(colours(names).items(), histories, strict=True)
    ]
    return {"time_s": time_s.tolist(), "sources": sources}


def _sure(values: Floats, confidence: Floats, least: float = CONFIDENT) -> list[float | None]:
    pairs = zip(values.tolist(), confidence, strict=True)
    return [round(value, 1) if level >= least else None for value, level in pairs]


def _short(values: Tensor) -> list[float]:
    return [round(value, 3) for value in values.nan_to_num(0).tolist()]
