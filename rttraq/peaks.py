"""The peak tracker of the RT-TRAQ paper, on any of the spectra."""

from collections.abc import Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ensemble import ArtefactDetector
from rttraq.front_end import FrontEnd, intactness
from rttraq.spectra import RATE_HZ, Spectrum
from rttraq.streaming import State, due, joined, nested, part_of, require, trailing_mean, windows_at
from rttraq.tracker import Rows, Tracker

_BASELINE = 354  # samples; taking off their mean is a high-pass at about 0.1 Hz
_RECENT = 3 * RATE_HZ
_PRE_EMPHASIS = 0.97
_SURROUNDINGS_BPM = 30.0
_USUAL_FAINT_BPM = (60, 215)  # a band that reaches further on both sides does so for rare rates, which are no start
_SIDEBAND_BPM = 4.0  # tuned
# Noise seldom stands this far above the median around it, and so gives half confidence.
_PROMINENT = 5.0  # tuned


class PeakTracker(Tracker):
    """Follows, for each source in turn, the highest point of the spectrum near its last rate.

    A source's new rate is ``argmax over f of weight(f) |X(f)|``, among the f that are in its band, near its last rate
    and clear of the harmonics of the sources before it.

    Args:
        fs: Sampling rate in Hz.
        bands_bpm: As for `Tracker`.
        spectrum: What is searched. Channels are scaled to a peak of one and averaged.
        start_bpm: Rates to start from, by name. Other sources start on the highest peak, favouring their band's middle.
        search_bpm: How far from the last rate the search reaches.
        avoid_bpm: How far around the harmonics of the earlier sources it does not look.
        harmonics: How many of those are avoided.
        direction_weight: The weight of staying, or of going on as the rate last moved, against turning back.
        emphasis: Apply pre-emphasis, so that breathing leaks less into the pulses.
        freeze: Leave artefacts out of the spectrum, and hold the rates while they last.
        interpolate: Give the top of a parabola through a peak and its neighbours. The rate then has a gradient.
        roles: As for `Tracker`.

    References:
        Joarder, Kasap and Ghiasi (2023), RT-TRAQ, doi:10.1016/j.smhl.2023.100392.
    """

    human_tempo = True

    def __init__(
        self,
        fs: float,
        bands_bpm: Mapping[str, Sequence[float]],
        *,
        spectrum: Spectrum,
        start_bpm: Mapping[str, float] | None,
        search_bpm: float,
        avoid_bpm: float,
        harmonics: int,
        direction_weight: float,
        emphasis: bool,
        freeze: bool,
        interpolate: bool = False,
        roles: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(fs, bands_bpm, roles)
        self.start_bpm = dict(start_bpm or {})
        for name, bpm in self.start_bpm.items():
            require(name in bands_bpm, f"start_bpm names {name}. Choose from: {', '.join(bands_bpm)}.")
            require(bands_bpm[name][0] <= bpm <= bands_bpm[name][1], f"start_bpm.{name} is {bpm}. Keep it in its band.")
        require(min(search_bpm, direction_weight) > 0, "Set search_bpm and direction_weight above 0.")
        require(min(avoid_bpm, harmonics) >= 0, "Set avoid_bpm and harmonics to 0 or more.")
        self.front, self.spectrum = FrontEnd(fs, RATE_HZ), spectrum
        self.artefacts = ArtefactDetector(RATE_HZ, 16 * RATE_HZ)
        self.search_bpm, self.avoid_bpm, self.harmonics = search_bpm, avoid_bpm, harmonics
        self.direction_weight, self.emphasis, self.freeze = direction_weight, emphasis, freeze
        self.interpolate = interpolate

    def initial_state(self, streams: int, channels: int) -> State:
        rows = streams * channels
        parts = {name: getattr(self, name).initial_state(rows) for name in ("front", "spectrum", "artefacts")}
        starts = [self.start_bpm.get(name, torch.nan) for name in self.names]
        return {
            **nested(**parts),
            "count": torch.tensor(0),
            "signal": torch.full((rows, _BASELINE), torch.nan),
            "sound": torch.zeros(rows, _RECENT - 1, dtype=torch.bool),
            "bpm": torch.tensor(starts, dtype=torch.float64).repeat(streams, 1),
            "direction": torch.zeros(streams, len(starts), dtype=torch.float64),
            "offset": torch.zeros(streams, len(starts), dtype=torch.float64),
        }

    def _advance(self, block: Tensor, state: State) -> tuple[Rows, State]:
        samples, front = self.front(block.flatten(0, 1), part_of(state, "front"))
        signal, history = joined(state["signal"], samples)
        passed = signal[:, _BASELINE - 1 :] - trailing_mean(signal, _BASELINE)
        passed = passed[:, 1:] - _PRE_EMPHASIS * passed[:, :-1] if self.emphasis else passed[:, 1:]
        marks, artefacts = self.artefacts(passed, part_of(state, "artefacts"))
        good = ~marks if self.freeze else passed.isfinite()
        magnitudes, spectrum = self.spectrum.without(marks & self.freeze, passed, part_of(state, "spectrum"))
        valid, valid_history = joined(state["sound"], good)

        count = int(state["count"])
        ends = due(count, samples.shape[-1], RATE_HZ)
        by_channel = intactness(windows_at(valid, _RECENT, ends), RATE_HZ).unflatten(0, block.shape[:2])
        scaled = (magnitudes / _or_one(magnitudes.amax(-1, keepdim=True))).unflatten(0, block.shape[:2])
        scaled, intact = (scaled * by_channel[..., None]).mean(1), by_channel.amax(1)
        bpm, direction = state["bpm"].to(samples), state["direction"].to(samples)
        offset = state.get("offset", 0 * direction).to(samples)
        rates, confidence = ([samples.new_zeros(*bpm.shape, 0)] for _ in range(2))
        for row, end in enumerate(ends):
            sure = torch.zeros_like(bpm)
            if count + end >= self.spectrum.length:  # the paper waits for one full window
                found, prominence = self.follow(scaled[:, row], bpm, direction)
                moving = intact[:, row, None] > 0
                direction = (found - bpm).nan_to_num(0).sign().where(moving, direction)
                bpm = found.where(moving, bpm)
                offset = self._offset(scaled[:, row], bpm).where(moving, offset) if self.interpolate else offset
                sure = intact[:, row, None] / (1 + (_PROMINENT / prominence.clamp(min=1e-9)) ** 4)
            rates.append((bpm + offset).where(bpm.isfinite(), self.bands.mean(-1))[..., None])
            confidence.append(sure[..., None])
        time_s = (count + torch.tensor(list(ends)).to(samples)) / RATE_HZ
        after = {"count": state["count"] + samples.shape[-1], "signal": history, "sound": valid_history}
        after |= {"bpm": bpm, "direction": direction, "offset": offset}
        after |= nested(front=front, spectrum=spectrum, artefacts=artefacts)
        return Rows(time_s, torch.cat(rates, -1), torch.cat(confidence, -1), intact), after

    def _offset(self, magnitudes: Tensor, bpm: Tensor) -> Tensor:
        """From each rate to the top of its parabola, within its band. Zero where it is no peak."""
        grid = self.spectrum.bpm.to(magnitudes)
        index = (grid - bpm[..., None].nan_to_num(0)).abs().argmin(-1).clamp(1, len(grid) - 2)
        below, at, above = (magnitudes.gather(-1, index + step) for step in (-1, 0, 1))
        is_peak = (at > below) & (at >= above) & bpm.isfinite()
        share = (above - below) / (2 * (2 * at - below - above)).where(is_peak, torch.inf)
        top = grid[index] + share * (grid[index + 1] - grid[index - 1]) / 2
        return (top.clamp(*self.bands.to(top).T) - grid[index]) * is_peak

    def follow(self, magnitudes: Tensor, bpm: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """One step on spectra ``(streams, frequencies)``, from the last rates and the signs of their last moves.

        Returns:
            The new rates, and how many times its surroundings each peak is, or zero where it is no peak. All but the
            spectra have shape ``(streams, sources)``. A rate of NaN has not started yet.
        """
        rates: list[Tensor] = []
        grid, prominences = self.spectrum.bpm.to(magnitudes), []
        padded = F.pad(magnitudes, (1, 1))
        peaks = (magnitudes > padded[:, :-2]) & (magnitudes >= padded[:, 2:])
        free = torch.ones_like(peaks)
        for (low, high), last, heading in zip(self.bands, bpm.T[..., None], direction.T[..., None], strict=True):
            near = ((grid - last).abs() <= self.search_bpm) | (last.isnan() & peaks)
            weights = torch.where((grid - last) * heading < 0, 1.0, self.direction_weight)
            # A strong source starts on its fundamental. A faint one would start on the noise at its band's low end.
            is_faint, (slow, fast) = len(rates) > 1, _USUAL_FAINT_BPM
            place = (
                (grid - slow) / (fast - slow) if is_faint and low < slow < fast < high else (grid - low) / (high - low)
            )
            middle = torch.sin(torch.pi * place.clamp(0, 1)).abs() ** (4 if is_faint else 0.5)
            weights = weights.where(last.isfinite(), 1e-3 + middle)
            best, index = (magnitudes * weights * (near & free & (grid >= low) & (grid <= high))).max(-1, keepdim=True)
            rate = grid[index].where(best > 0, last)
            around = magnitudes.where((grid - rate).abs() <= _SURROUNDINGS_BPM, torch.nan).nanmedian(-1, keepdim=True)
            prominence = magnitudes.gather(-1, index) / _or_one(around.values)
            sure = peaks.gather(-1, index) & (best > 0)
            if is_faint:  # breathing puts lines beside the harmonics of a pulse, and they look like a faint one
                offset = (rate - (rate / rates[-1]).round() * rates[-1]).abs()
                sure &= ~((offset - rates[0]).abs() < _SIDEBAND_BPM)
            prominences.append(prominence * sure)
            rates.append(rate)
            for order in range(1, self.harmonics + 1):
                free = free & ~((grid - order * rate).abs() < self.avoid_bpm)
        return torch.cat(rates, -1), torch.cat(prominences, -1)


def _or_one(divisor: Tensor) -> Tensor:
    """1 where it is 0 or NaN. A tiny floor would make the gradient overflow."""
    return divisor.where(divisor > 0, 1)
