"""From rates as users give them to a rate for every sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqpp.errors import InputError
from dqpp.recording import Floats, as_floats, runs
from dqpp.validation import notices
from dqpp.validation.notices import seconds

Rate = float | tuple[ArrayLike, ArrayLike] | ArrayLike
"""In bpm: a constant, a pair ``(time_s, bpm)`` at any spacing, or one value for each sample."""

_SLOWEST_USUAL_BPM, _MOST_SAMPLES_A_CYCLE = 4.0, 300  # a rate beyond both is likelier to be in Hz


class TrackedRates(dict[str, tuple[Floats, Floats]]):
    """For each source, times in seconds and rates in bpm, both of shape ``(rows,)``.

    Attributes:
        confidence: For those that were tracked, at the same times.
    """

    def __init__(self, traces: Mapping[str, tuple[Floats, Floats]], confidence: Mapping[str, Floats]) -> None:
        super().__init__(traces)
        self.confidence = {name: np.nan_to_num(confidence[name], nan=1) for name in traces if name in confidence}


def confidence_of(rates: Mapping[str, Rate], time_s: Floats) -> Floats:
    """At these times, shape ``(sources, time)``. It is 1 for a rate that comes without one."""
    if not isinstance(rates, TrackedRates):
        return np.ones((len(rates), len(time_s)))
    rows = []
    for name, (times, _) in rates.items():
        shift = time_s[0] if times[-1] < time_s[0] else 0  # as in `_on_clock`
        rows.append(np.interp(time_s, times + shift, rates.confidence.get(name, np.ones(len(times)))))
    return np.stack(rows).clip(0, 1)


def in_bpm(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Rates or bands in which a name such as ``shaft_hz`` has become ``shaft``, and its values bpm."""
    if not any(str(name).lower().endswith("_hz") for name in given):
        return given
    converted = {}
    for name, value in given.items():
        if str(name).lower().endswith("_hz"):
            values = as_floats(value, name)
            name, value = name[:-3], (values * [[1], [60]] if values.shape[:-1] == (2,) else 60 * values).tolist()
        if name in converted:
            raise InputError(f"The {name} rate is given twice. Give it in Hz or in bpm.")
        converted[name] = value
    return converted


def require_sources(rates: object) -> None:
    if not isinstance(rates, Mapping) or not rates:
        raise InputError("rates names no source. Give a rates file, or a mapping such as {'maternal': 80}.")


def sample_rates(
    rates: Mapping[str, Rate], time_s: Floats, fs: float, max_loss_s: float
) -> tuple[Floats, NDArray[np.bool_]]:
    """Check the rates and interpolate them to the times of the samples, shape ``(time,)``, bridging signal loss.

    Returns:
        The rates in bpm, and where they are known rather than bridged. Both have shape ``(sources, time)``.
    """
    require_sources(rates)
    sampled = []
    for name, rate in rates.items():
        if not isinstance(name, str) or not name or name == "residual":
            raise InputError(f"A source cannot be called {name!r}. Give it another name.")
        bpm, known = _sample(name, *_trace(name, rate, time_s), time_s, max_loss_s)
        if bpm.max() >= (nyquist_bpm := 30 * fs):
            raise InputError(
                f"The {name} rate reaches {bpm.max():g} bpm at {seconds(time_s[bpm.argmax()])} s, but sampling at "
                f"{fs:g} Hz holds only rates below {nyquist_bpm:g} bpm (Nyquist). "
                "Check that the rates are in bpm and that fs is right."
            )
        sampled.append((bpm, known))
        if bpm.max() < min(_SLOWEST_USUAL_BPM, 60 * fs / _MOST_SAMPLES_A_CYCLE):
            notices.warn(f"The {name} rate never exceeds {bpm.max():.3g} bpm. If it is in Hz, call it {name}_hz.")
    return np.stack([bpm for bpm, _ in sampled]), np.stack([known for _, known in sampled])


def _trace(name: str, rate: Rate, time_s: Floats) -> tuple[Floats, Floats]:
    """Bring any form of rate to times and values."""
    values = as_floats(rate, f"The {name} rate")
    if values.ndim == 0:
        times, bpm = time_s[[0, -1]], np.full(2, values)
    elif values.shape == time_s.shape:
        times, bpm = time_s, values
    elif values.ndim == 2 and len(values) == 2 and values.size:
        times, bpm = values
    else:
        raise InputError(
            f"The {name} rate has shape {values.shape}. Give a number, a pair (time_s, bpm) of equal lengths, "
            f"or one value for each of the {len(time_s)} samples."
        )
    if not np.isfinite(times).all() or (np.diff(times) < 0).any():
        raise InputError(f"The times of the {name} rate are missing or run backwards. Give them in rising order.")
    if (wrong := (bpm < 0) | np.isinf(bpm)).any():
        raise InputError(
            f"The {name} rate is {bpm[wrong][0]:g} bpm at {seconds(times[wrong][0])} s. "
            "A rate cannot be negative or infinite: mark signal loss with 0 or a blank."
        )
    return times, bpm


def _sample(
    name: str, times: Floats, bpm: Floats, time_s: Floats, max_loss_s: float
) -> tuple[Floats, NDArray[np.bool_]]:
    steps = np.diff(np.unique(times))
    spacing = float(np.median(steps)) if len(steps) else 0.0
    times = _on_clock(name, times, spacing, time_s)
    # In an evenly spaced trace, rows that were left out are as lost as blank ones.
    if len(steps) and np.mean(np.abs(steps - spacing) <= spacing / 2) >= 0.9:
        holes = np.flatnonzero(np.diff(times) > 2.5 * spacing)
        times, bpm = np.insert(times, holes + 1, times[holes] + spacing), np.insert(bpm, holes + 1, np.nan)
    valid = bpm > 0
    known = np.interp(time_s, times, valid.astype(float)) == 1
    if not valid.any():
        raise InputError(f"The {name} rate is 0 or blank throughout. Give its rate in bpm, or leave the source out.")
    bounds = np.r_[-np.inf, times[1:], np.inf].clip(time_s[0], time_s[-1])
    if losses := [(start, end) for start, end in bounds[runs(~valid)].tolist() if end > start]:
        start, end = max(losses, key=lambda loss: loss[1] - loss[0])
        if end - start > max_loss_s + 1e-6:
            raise InputError(
                f"The {name} rate is lost (0, blank or no rows) from {notices.spans([(start, end)])}, longer than "
                f"max_rate_loss_s={max_loss_s:g}. "
                f"Fill it in, or bridge it with max_rate_loss_s={np.ceil(end - start):g}."
            )
        notices.warn(f"The {name} rate is lost (0, blank or no rows) and was bridged: {notices.spans(losses)}.")
    return np.interp(time_s, times[valid], bpm[valid]), known


def _on_clock(name: str, times: Floats, spacing: float, time_s: Floats) -> Floats:
    """The trace's times on the recording's clock, if they cover the recording."""
    # A row stands for the stretch up to the next one, so either end may fall about one spacing short.
    slack = spacing + min(spacing / 2, 1.0) + 1e-6
    start, end = time_s[[0, -1]]
    shift = start if abs(times[0]) <= slack and times[-1] < start else 0.0
    if times[0] + shift > start + slack or times[-1] + shift < end - slack:
        raise InputError(
            f"The {name} rate covers {notices.spans([(times[0], times[-1])])}, too short for the recording, which runs "
            f"from {notices.spans([(start, end)])}. Give rates for all of it, and check the sampling rate."
        )
    if shift:
        notices.warn(
            f"The rates start at 0 s and the recording at {seconds(start)} s. They were taken to start together."
        )
    return times + shift
