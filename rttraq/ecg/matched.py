"""The causal form of the default detector: a matched filter over all leads, on one window of 10 s each second."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.fetal_search import per_beat
from rttraq.ecg.filters import RATE_HZ, moving_max, samples
from rttraq.ecg.hearts import HeartSearch, Prior, confidences
from rttraq.ecg.matched_filter import SHAPES, waves
from rttraq.ecg.maternal_search import Mother
from rttraq.ecg.preprocessing import cleaned
from rttraq.ecg.windowed import HOP, Beats, Step, WindowedDetector
from rttraq.front_end import intactness
from rttraq.streaming import State, require

STATE_VERSION = 1

_FIRST_ROW_S, _FIRST_BEATS_S = 6, 9
_WINDOW = samples(10)
_RECENT = samples(4)  # the end of a window, which its row describes
_OPEN = samples(1.9)  # the end of a window, which later windows still judge
_SLACK, _EDGE = samples(0.08), samples(0.2)
_REFRACTORY = samples(0.25), samples(0.15)
_MEMORY, _LIKELIHOOD_MEMORY = 0.95, 0.9  # tuned: the share that is kept from one second to the next
_RATE_BEATS, _LEAP, _UNCONFIRMED = 5, 0.25, 0.45
# Stored states have these names for the fields of `Prior`, and for the fading sum of log-likelihoods with its weight.
_PRIOR_KEYS, _LIKELIHOOD_KEY = ("maternal", "chance", "template", "matrix", "vector"), "merit"


class Matched(WindowedDetector):
    """Turns blocks ``(streams, channels, time)`` of abdominal ECG, in any units and with NaN in gaps, into `Beats`.

    Each second a `HeartSearch` looks at the last 10 s. The fetal template is learnt from the window and from the 20 s
    before it. While it is in doubt, new ones compete with it, so a fetus that turns is found again.

    The first rates come after 6 s, and the first beats after 9 s. From then on a beat is settled 1.9 to 2.9 s after it
    happened. The state has a ``version``. No gradient passes.

    Args:
        fs: Sampling rate in Hz.
        band_bpm: The slowest and the fastest fetal rate.
        ppg: The last channel is the mother's PPG, each of its samples held until the next.

    Example:
        >>> detector = Matched(fs=250)
        >>> beats, state = detector(torch.zeros(1, 4, 600), detector.initial_state(streams=1, channels=4))
        >>> beats.rows.time_s.tolist(), beats.rows.confidence.max().item()
        ([1.0, 2.0], 0.0)
    """

    def __init__(self, fs: float, band_bpm: Sequence[float] = (46, 285), *, ppg: bool = False) -> None:
        super().__init__(fs, _WINDOW, ppg)
        self.search = HeartSearch(band_bpm, _RECENT)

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
        prior = zip(_PRIOR_KEYS, [(_WINDOW,), (_WINDOW,), (weights,), (weights, weights), (weights,)], strict=True)
        return dict(prior) | {"settled": (2, _WINDOW), _LIKELIHOOD_KEY: (2,), "bpm": (2,)}

    def _first_open(self, second: int) -> int:
        return 0 if second <= _FIRST_BEATS_S else (second - 1) * HOP + 1 - _OPEN

    def _advance(self, ecg: Tensor, ppg: Tensor | None, old: State, second: int) -> tuple[Step, State]:
        if second < _FIRST_ROW_S:
            none = ecg.new_zeros(len(ecg), 2, 1)
            return Step(none, none, none[:, 0], none[:, 0].long(), none[..., :0].bool(), ecg[..., :0]), old
        final = slice(*(self._first_open(when) - second * HOP - 1 for when in (second, second + 1)))
        prior = Prior(*(old[key] for key in _PRIOR_KEYS))
        prior = prior._replace(maternal=_aged(prior.maternal), posterior=_aged(prior.posterior))
        leads, valid = cleaned(ecg, self.front.fs)
        mother, fetus = self.search(leads, valid, ppg, prior)

        marks, seen = torch.stack([mother.beats, fetus.beats], 1), valid.any(1)
        shown = torch.stack([mother.shown(seen), fetus.beats & seen], 1)
        settled = torch.stack(
            [_settle(shown[:, n], _aged(old["settled"][:, n]), _REFRACTORY[n], final) for n in (0, 1)], 1
        )
        near, overall = (per_beat(fetus.log_ratio, fetus.posterior, span).clamp(min=-0.5) for span in (_RECENT, None))
        faded = _LIKELIHOOD_MEMORY * old[_LIKELIHOOD_KEY] + F.pad(overall[:, None], (0, 1), value=1)
        lately = Mother(*(trace[:, -_RECENT:] for trace in mother)).clarity

        whole = marks[..., :-_EDGE].flatten(0, 1).flip(-1)
        bpm = Epochs.at(whole & (whole.cumsum(-1) <= _RATE_BEATS + 1)).bpm.view(-1, 2)
        intact = intactness(seen, RATE_HZ)
        confidence = intact[:, None] * confidences(lately, mother.clarity, near, faded[:, 0] / faded[:, 1], bpm)
        # A first window may take every second beat of a racing heart. A leap in the rate must last to be believed.
        confidence = confidence.where((bpm - old["bpm"]).abs() < _LEAP * bpm, confidence.clamp(max=_UNCONFIRMED))
        lead = (waves(fetus.template).square().sum(2) / fetus.residual.square().sum(2)).nan_to_num(0, 0).argmax(1)
        row = bpm[..., None], confidence[..., None], intact[:, None], lead[:, None]

        kept = _MEMORY * ~fetus.is_new[:, None]
        prior = Prior.of(mother, fetus)._replace(
            matrix=kept[..., None] * prior.matrix + fetus.matrix, vector=kept * prior.vector + fetus.vector
        )
        new = dict(zip(_PRIOR_KEYS, prior, strict=True)) | {"settled": settled.double(), _LIKELIHOOD_KEY: faded}
        return Step(*row, settled[..., final], fetus.residual.where(valid, torch.nan)[..., final]), new | {"bpm": bpm}


def _aged(trace: Tensor) -> Tensor:
    """A trace of the last window, on this one's samples."""
    return F.pad(trace, (-HOP, HOP))


def _settle(marks: Tensor, settled: Tensor, refractory: int, final: slice) -> Tensor:
    """Add the beats that are due to those given out already, and those nearly due, which could slip back unseen."""
    new = marks & (moving_max(settled, refractory) == 0)
    new[:, : final.start] = new[:, final.stop + _SLACK * (final.stop > final.start) :] = False
    return (settled > 0) | new
