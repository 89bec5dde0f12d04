"""The default detector under live rules: a matched filter over all leads, on one window of 10 s each second."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.fetal_search import RECENT, FetalSearch, Fetus
from rttraq.ecg.filters import RATE_HZ, correlate, moving_max, ramp, samples
from rttraq.ecg.matched_filter import REACH, SHAPES, Knowledge, MatchedFilter, waves
from rttraq.ecg.maternal_search import BANDS_HZ, MaternalRhythm, MaternalSearch, Mother, rate_bpm
from rttraq.ecg.preprocessing import BAND_HZ, band_passed, top_hz
from rttraq.ecg.subsets import replaced
from rttraq.ecg.template_subtraction import mother_ecg
from rttraq.ecg.windowed import APART_BPM, HOP, Beats, Step, WindowedDetector, require_band, valid_samples
from rttraq.front_end import intactness
from rttraq.streaming import State, require

STATE_VERSION = 1

MOTHERLESS = 0.25
"""The most confidence that a fetus has where no mother is seen. The rhythm may be hers, or a machine's."""

_FIRST_ROW_S, _FIRST_BEATS_S = 6, 9
_WINDOW = samples(10)
_OPEN = samples(1.9)  # the end of a window, which later windows still judge
_SLACK, _EDGE = samples(0.08), samples(0.2)
_REFRACTORY = samples(0.25), samples(0.15)
_MEMORY, _MERIT_MEMORY = 0.95, 0.9  # tuned: the share that is kept from one second to the next
_RATE_BEATS, _LEAP, _UNCONFIRMED = 5, 0.25, 0.45
_SPARED, _VOUCHED, _CLEAR = 0.5, 1.0, 3.0  # tuned, in nats a beat
_ABOVE_REMAINS = (0.004, 0.007)  # tuned: shares of her height. Her subtraction leaves waves as high as the first.
# Tuned: the scores at which confidence is 0 and 1. They are in nats a beat.
_MATERNAL, _HAS_MOTHER, _NEAR, _AROUND = (3.5, 6.0), (3.5, 5.0), (0.0, 1.5), (0.2, 1.2)


class _Found(NamedTuple):
    """A window's fetus as in `Fetus`, its beats, the leads without the mother, and its `Knowledge` for later."""

    template: Tensor
    chance: Tensor
    merits: Tensor
    beats: Tensor
    residual: Tensor
    matrix: Tensor
    vector: Tensor


class Matched(WindowedDetector):
    """Turns blocks ``(streams, channels, time)`` of abdominal ECG, in any units and with NaN in gaps, into `Beats`.

    Each second the mother is subtracted from the last 10 s, a `MatchedFilter` over all leads gives the evidence of a
    fetal beat at each sample, and a `RhythmHmm` gives the beats. The fetal template is learnt from the window and from
    the 20 s before it. While it is in doubt, new ones compete with it, so a fetus that turns is found again.

    The first rates come after 6 s, and the first beats after 9 s. From then on a beat is settled 1.9 to 2.9 s after it
    happened. The state has a ``version``. No gradient passes.

    Args:
        fs: Sampling rate in Hz.
        band_bpm: The slowest and the fastest fetal rate.
        ppg: The last channel is the mother's PPG, each of its samples held until the next.
    """

    def __init__(self, fs: float, band_bpm: Sequence[float] = (46, 285), *, ppg: bool = False) -> None:
        super().__init__(fs, _WINDOW, ppg)
        require_band(band_bpm)
        self.bands_hz = (BAND_HZ[0], top_hz(fs)), *BANDS_HZ
        self.maternal, self.fetal = MaternalRhythm(), FetalSearch(band_bpm)

    def initial_state(self, streams: int, channels: int) -> State:
        return super().initial_state(streams, channels) | {"version": torch.tensor(STATE_VERSION)}

    def forward(self, block: Tensor, state: State) -> tuple[Beats, State]:
        require(
            "version" in state and int(state["version"]) == STATE_VERSION,
            f"The state is not one of version {STATE_VERSION} of this detector. Start from initial_state.",
        )
        return super().forward(block.detach(), state)

    def _memory_shapes(self, leads: int) -> dict[str, tuple[int, ...]]:
        weights = leads * SHAPES
        return {
            "maternal": (_WINDOW,),
            "chance": (_WINDOW,),
            "settled": (2, _WINDOW),
            "template": (weights,),
            "matrix": (weights, weights),
            "vector": (weights,),
            "merit": (2,),
            "bpm": (2,),
        }

    def _first_open(self, second: int) -> int:
        return 0 if second <= _FIRST_BEATS_S else (second - 1) * HOP + 1 - _OPEN

    def _advance(self, window: Tensor, old: State, second: int) -> tuple[Step, State]:
        if second < _FIRST_ROW_S:
            none, leads = window.new_zeros(len(window), 2, 1), window[:, : window.shape[1] - self.ppg, :0]
            return Step(none, none, none[:, 0], none[:, 0].long(), none[..., :0].bool(), leads), old
        final = slice(*(self._first_open(when) - second * HOP - 1 for when in (second, second + 1)))
        old = old | {name: F.pad(old[name], (-HOP, HOP)) for name in ("maternal", "chance", "settled")}
        ecg = window[:, :-1] if self.ppg else window
        valid = valid_samples(ecg)
        bands = band_passed(ecg, valid, self.bands_hz)
        search = MaternalSearch(bands[1:], valid, window[:, -1] if self.ppg else None, self.maternal)
        mother = search.find(old["maternal"] > 0)
        fetus = self._fetus(bands[0], valid, mother, old)
        if len(mistaken := ((fetus.merits[:, 1] > _CLEAR) & search.is_hers(fetus.beats, mother)).nonzero()[:, 0]):
            hers = search.of_streams(mistaken).follow(fetus.beats[mistaken])
            anew = self._fetus(bands[0, mistaken], valid[mistaken], hers, {key: 0 * old[key][mistaken] for key in old})
            mother, fetus = replaced(mother, mistaken, hers), replaced(fetus, mistaken, anew)

        marks, seen = torch.stack([mother.beats, fetus.beats], 1), valid.any(1)
        # The rhythm is carried through a gap. Only a PPG can vouch for a beat there.
        shown = marks & torch.stack([seen | (mother.evidence > _VOUCHED), seen], 1)
        settled = torch.stack([_settle(shown[:, n], old["settled"][:, n], _REFRACTORY[n], final) for n in (0, 1)], 1)
        merit = _MERIT_MEMORY * old["merit"] + F.pad(fetus.merits[:, 1:], (0, 1), value=1)

        whole = marks[..., :-_EDGE].flatten(0, 1).flip(-1)
        bpm, intact = rate_bpm(whole & (whole.cumsum(-1) <= _RATE_BEATS + 1)).view(-1, 2), intactness(seen, RATE_HZ)
        confidence = intact[:, None] * _confidence(mother, fetus.merits[:, 0], merit[:, 0] / merit[:, 1], bpm)
        # A first window may take every second beat of a racing heart. A leap in the rate must last to be believed.
        confidence = confidence.where((bpm - old["bpm"]).abs() < _LEAP * bpm, confidence.clamp(max=_UNCONFIRMED))
        lead = (waves(fetus.template).square().sum(2) / fetus.residual.square().sum(2)).nan_to_num(0, 0).argmax(1)
        row = bpm[..., None], confidence[..., None], intact[:, None], lead[:, None]
        new = {"maternal": mother.beats.double(), "settled": settled.double(), "merit": merit, "bpm": bpm}
        # What was only noise or the mother's remains must not be spared by her next fit.
        new |= {"chance": fetus.chance, "template": fetus.template * (fetus.merits[:, 1:] > _SPARED)}
        new |= {"matrix": fetus.matrix, "vector": fetus.vector}
        return Step(*row, settled[..., final], fetus.residual.where(valid, torch.nan)[..., final]), new

    def _fetus(self, leads: Tensor, valid: Tensor, mother: Mother, old: State) -> _Found:
        # The mother is fitted without the fetus, or she would take the beats that fall on hers.
        expected = correlate(old["chance"][:, None], waves(old["template"]).flip(-1)) * valid
        hers = mother_ecg(leads, valid, maternal := Epochs.at(mother.beats), mother.gain, expected)
        matcher = MatchedFilter(leads - hers, valid, maternal, expected)
        known = Knowledge(old["matrix"][:, None], old["vector"][:, None])
        fetus = self.fetal(matcher, maternal, old["chance"], known)
        size = (_height(waves(fetus.template)) / _height(hers)).nan_to_num(0).amax(1, keepdim=True)
        merits = (fetus.merits * ramp(size, *_ABOVE_REMAINS)).clamp(min=-_SPARED)
        leaving = matcher.knowledge(F.pad(fetus.chance[:, None, :HOP], (0, _WINDOW - HOP)))
        kept = _MEMORY * (1 - fetus.is_new.to(leads))[:, None]
        matrix, vector = (
            kept[..., None] * old["matrix"] + leaving.matrix[:, 0],
            kept * old["vector"] + leaving.vector[:, 0],
        )
        return _Found(fetus.template, fetus.chance, merits, self._beats(fetus), leads - hers, matrix, vector)

    def _beats(self, fetus: Fetus) -> Tensor:
        """At the middle of the complex, wherever on it the template's first guess happened to sit."""
        power = waves(fetus.template).diff().square().sum(1)
        middle = (power @ torch.arange(power.shape[1]).to(power) / power.sum(1)).nan_to_num(REACH) + 0.5 - REACH
        places, real = Epochs.at(self.fetal.wide.beats(fetus.chance))
        places = (places + middle.round().long()[:, None]).clamp(0, _WINDOW - 1)
        return torch.zeros_like(fetus.chance).scatter_add(1, places, real.to(fetus.chance)) > 0


def _height(rows: Tensor) -> Tensor:
    return rows.amax(-1) - rows.amin(-1)


def _settle(marks: Tensor, settled: Tensor, refractory: int, final: slice) -> Tensor:
    """Add the beats that are due to those given out already, and those nearly due, which could slip back unseen."""
    new = marks & (moving_max(settled, refractory) == 0)
    new[:, : final.start] = new[:, final.stop + _SLACK * (final.stop > final.start) :] = False
    return (settled > 0) | new


def _confidence(mother: Mother, near: Tensor, around: Tensor, bpm: Tensor) -> Tensor:
    beats = mother.beats[:, -RECENT:]
    recent = (mother.evidence[:, -RECENT:] * beats).sum(1) / beats.sum(1).clamp(min=2)
    of_fetus = ramp(near, *_NEAR) * ramp(around, *_AROUND) * ramp(bpm.diff().abs()[:, 0], *APART_BPM)
    of_fetus *= ramp(mother.clarity, *_HAS_MOTHER).clamp(min=MOTHERLESS)
    return torch.stack([ramp(recent, *_MATERNAL), of_fetus], 1).abs()  # no -0
