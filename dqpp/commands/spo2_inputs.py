"""All that ``dqpp spo2`` reads for one input."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from dqpp.config import Settings
from dqpp.io.from_settings import given_rates, read_moving
from dqpp.io.motion import split_motion
from dqpp.io.sidecars.rate_files import Traces
from dqpp.io.sidecars.reference import read_reference, read_reference_saturation, source_names
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.io.text.layout import Layout
from dqpp.recording import Floats, Recording
from dqpp.validation import notices
from dqpp.validation.rates import Rate

CALIBRATION = "calibration.json"

Points = tuple[Floats, Floats]
"""Times in seconds and saturations in per cent."""


@dataclass(frozen=True)
class GivenLight:
    """A recording and what goes with it.

    Attributes:
        rates: None if they are to be tracked.
        draws: What anchors or calibrates the result.
        reference: Saturations that it is only compared with.
        reference_rates: Likewise.
    """

    raw: Recording
    motion: Recording | None
    rates: Mapping[str, Rate] | None
    draws: Points | None
    reference: Points | None
    reference_rates: Traces


def fits(settings: Settings) -> bool:
    """Whether a calibration is to be fitted."""
    return settings["sao2"] is not None and settings["calibration"] is None


def read_light(path: Path, sao2: Path | None, reference: Path | None, settings: Settings) -> GivenLight:
    """Without the key ``sao2``, that file is the input's own, and is only compared with."""
    raw, motion = split_motion(*read_moving(path, settings))
    rates, compared = given_rates(path, settings, raw), read_reference_saturation(reference, settings, raw)
    traces = {} if compared else read_reference(reference, settings, raw, source_names(settings))
    if traces and rates is not None:
        notices.warn("The rates are given and not tracked, so the reference's are compared with nothing.")
    points = None
    if sao2 and (settings["sao2"] or not compared):
        column, layout = settings["sao2_column"], Layout.of(settings, "sao2")
        points = read_saturation(sao2, column, start_s=raw.start_s, clock_s=raw.clock_s, layout=layout)
    elif settings["sao2"]:
        notices.warn(f"There is no {settings['sao2']} beside this recording, so no draw anchors it.")
    draws, own = (points, None) if settings["sao2"] else (None, points)
    return GivenLight(raw, motion, rates, draws, compared or own, traces)
