"""The default detector under live rules: a matched filter over all leads, on one window of 10 s each second."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.fetal_search import RECENT, FetalSearch, Fetus
from rttraq.ecg.filters import RATE_HZ, correlate, moving_max, ramp, samples
from rttraq.ecg.matched_filter import REACH, SHAPES, Knowledge, MatchedFilter, waves
from rttraq.ecg.maternal_search import BANDS_HZ, MaternalRhythm, MaternalSearch, Mother, rate_bpm
from rttraq.ecg.preprocessing import BAND_HZ, band_passed, top_hz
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


class Matched(WindowedDetector):
    """Turns blocks ``(streams, channels, time)`` of abdominal ECG, in any units and with NaN in gaps, into `Beats`.

    Each second the mother is subtracted from the last 10 s, a `MatchedFilter` over all leads gives the evidence of a
    fetal beat at each sample, and a `RhythmHmm` gives the beats. The fetal template is learnt from the window and from
    the 20 s before it. While it is in doubt, new ones compete with it, so a fetus that turns is found again.

    The first rates come after 6 s, and the first beats after 9 s. From then on a beat is settled 1.9 to 2.9 s after it
    happened. The state has a ``version``. Streams are taken one after another, and no gradient passes.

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
        each = (self._one_stream(one, {name: old[name][n] for name in old}, final) for n, one in enumerate(window))
        steps, memories = zip(*each, strict=True)
        new = {name: torch.stack([memory[name] for memory in memories]) for name in old}
        return Step(*map(torch.stack, zip(*steps, strict=True))), new

    def _one_stream(self, window: Tensor, old: State, final: slice) -> tuple[Step, State]:
        ecg = window[:-1] if self.ppg else window
        valid = valid_samples(ecg)
        bands = band_passed(ecg, valid, self.bands_hz)
        search = MaternalSearch(bands[1:], valid, window[-1] if self.ppg else None, self.maternal)
        mother = search.find(old["maternal"].nonzero()[:, 0])
        fetus, residual, new = self._fetus(bands[0], valid, mother, old)
        fetal = self._beats(fetus)
        if fetus.merits[1] > _CLEAR and search.is_hers(fetal, mother):
            mother = search.follow(fetal)
            fetus, residual, new = self._fetus(bands[0], valid, mother, {name: 0 * old[name] for name in old})
            fetal = self._beats(fetus)

        trains, seen = (mother.beats, fetal), valid.any(0)
        marks = torch.stack([torch.zeros_like(seen).index_fill(0, beats, True) for beats in trains])
        # The rhythm is carried through a gap. Only a PPG can vouch for a beat there.
        shown = marks & torch.stack([seen | (mother.evidence > _VOUCHED), seen])
        settled = torch.stack([_settle(*each, final) for each in zip(shown, old["settled"], _REFRACTORY, strict=True)])
        merit = _MERIT_MEMORY * old["merit"] + F.pad(fetus.merits[1:], (0, 1), value=1)

        bpm = window.new_tensor([rate_bpm(beats[beats < _WINDOW - _EDGE][-_RATE_BEATS - 1 :]) for beats in trains])
        intact = intactness(seen, RATE_HZ)
        confidence = intact * _confidence(mother, fetus.merits[0], merit[0] / merit[1], bpm)
        # A first window may take every second beat of a racing heart. A leap in the rate must last to be believed.
        confidence = confidence.where((bpm - old["bpm"]).abs() < _LEAP * bpm, confidence.clamp(max=_UNCONFIRMED))
        new |= {"maternal": marks[0].double(), "settled": settled.double(), "merit": merit, "bpm": bpm}
        lead = (waves(fetus.template).square().sum(1) / residual.square().sum(1)).nan_to_num(0, 0).argmax()
        row = bpm[:, None], confidence[:, None], intact[None], lead[None]
        return Step(*row, settled[:, final], residual.where(valid, torch.nan)[:, final]), new

    def _fetus(self, leads: Tensor, valid: Tensor, mother: Mother, old: State) -> tuple[Fetus, Tensor, State]:
        """The fetus, the leads without the mother, and what to remember of the fetus."""
        # The mother is fitted without the fetus, or she would take the beats that fall on hers.
        expected = correlate(old["chance"], waves(old["template"]).flip(-1)) * valid
        hers = mother_ecg(leads, valid, mother.beats, mother.gain, expected) if len(mother.beats) > 2 else 0 * leads
        leads = leads - hers
        matcher, known = MatchedFilter(leads, valid, mother.beats, expected), Knowledge(old["matrix"], old["vector"])
        fetus = self.fetal(matcher, mother.beats, old["chance"], known)
        size = (_height(waves(fetus.template)) / _height(hers)).nan_to_num(0).max()
        fetus = fetus._replace(merits=(fetus.merits * ramp(size, *_ABOVE_REMAINS)).clamp(min=-_SPARED))
        leaving = matcher.knowledge(F.pad(fetus.chance[None, :HOP], (0, _WINDOW - HOP)))
        matrix, vector = (
            _MEMORY * (not fetus.is_new) * was + added[0] for was, added in zip(known, leaving, strict=True)
        )
        # What was only noise or the mother's remains must not be spared by her next fit.
        template = fetus.template * (fetus.merits[1] > _SPARED)
        return fetus, leads, {"chance": fetus.chance, "template": template, "matrix": matrix, "vector": vector}

    def _beats(self, fetus: Fetus) -> Tensor:
        """At the middle of the complex, wherever on it the template's first guess happened to sit."""
        power = waves(fetus.template).diff().square().sum(0)
        middle = (power @ torch.arange(len(power)).to(power) / power.sum()).nan_to_num(REACH) + 0.5 - REACH
        return (self.fetal.wide.beats(fetus.chance).nonzero()[:, 0] + round(float(middle))).clamp(0, _WINDOW - 1)


def _height(rows: Tensor) -> Tensor:
    return rows.amax(1) - rows.amin(1)


def _settle(marks: Tensor, settled: Tensor, refractory: int, final: slice) -> Tensor:
    """Add the beats that are due to those given out already, and those nearly due, which could slip back unseen."""
    new = marks & (moving_max(settled, refractory) == 0)
    new[: final.start] = new[final.stop + _SLACK * (final.stop > final.start) :] = False
    return (settled > 0) | new


def _confidence(mother: Mother, near: Tensor, around: Tensor, bpm: Tensor) -> Tensor:
    recent = mother.evidence[mother.beats[mother.beats >= _WINDOW - RECENT]]
    of_fetus = ramp(near, *_NEAR) * ramp(around, *_AROUND) * ramp(bpm.diff().abs()[0], *APART_BPM)
    of_fetus *= ramp(bpm.new_tensor(mother.clarity), *_HAS_MOTHER).clamp(min=MOTHERLESS)
    return torch.stack([ramp(recent.sum() / max(len(recent), 2), *_MATERNAL), of_fetus]).abs()  # no -0
