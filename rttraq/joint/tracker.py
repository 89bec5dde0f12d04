"""The joint tracker as a streaming module."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.front_end import intactness
from rttraq.joint.framing import Framer
from rttraq.joint.hmm import undelayed
from rttraq.joint.impostors import impostor_cost
from rttraq.joint.models import Models
from rttraq.joint.phase_filter import initial_belief
from rttraq.joint.preprocessing import FS
from rttraq.joint.roles import BREATH, FAINT, LIVE, MEAN, OFFLINE, PULSE, Role
from rttraq.joint.spatial import Beams, SpatialFilter
from rttraq.streaming import State, nested, part_of, require
from rttraq.tracker import Rows, Tracker

STATE_VERSION = 3
"""A state without a ``format_version`` has version 1."""

_BOTH_WAYS = 0.6  # tuned: the weight of each direction's evidence, which is mostly the same evidence
# Tuned: what the odds of being right are divided by, since real recordings hold impostors that the simulation lacks.
# The second is for several channels, whose combinations can make more lines.
_CAUTION = {"breath": (2.0, 2.0), "pulse": (5.0, 5.0), "faint": (1.6, 2.3)}
_WINDOWS_AT_ONCE = 96  # more would fall out of the processor's cache

Estimate = tuple[Tensor, Tensor]
"""A source's rates and their confidence, both of shape ``(streams, rows)``."""


class Scene(NamedTuple):
    """What the sources' features are made from, for the seconds that a block completes.

    Attributes:
        time_s: Shape ``(rows,)``.
        intact: Shape ``(streams, rows)``.
        windows: The channels' frames, shape ``(streams * rows, channels, WINDOW)``.
        valid: Their mask.
        beams: From the spatial filter.
    """

    time_s: Tensor
    intact: Tensor
    windows: Tensor
    valid: Tensor
    beams: Beams


class JointTracker(Tracker):
    """Tracks breathing if the first band ends by 75 bpm, then the strongest pulse, then at most one faint pulse.

    A `SpatialFilter` combines the channels. Each source has a `RateModel`, the faint pulse's on what is left when the
    strong one is cancelled. The rate is the median of ``p(rate | samples)``, and confidence the probability that the
    source is there and within 2.5, 5 or 6 bpm of it. A rate is outside its band only where the rhythm surely is, and
    then has no confidence.

    Args:
        models: The trained networks and transitions.
        mean_pulse: Give the strong pulse's live rate as its mean over the last 8 s, as a pulse oximeter does. By
            default it is so unless a faint pulse is tracked. The other arguments are those of `Tracker`.
    """

    def __init__(
        self, fs: float, bands_bpm: Mapping[str, Sequence[float]], *, models: Models, mean_pulse: bool | None = None
    ) -> None:
        super().__init__(fs, bands_bpm)
        self.roles = [BREATH] * bool(self.bands[0, 1] <= BREATH.high_bpm) + [PULSE, FAINT]
        require(len(bands_bpm) <= len(self.roles), "The joint tracker follows breathing and two pulses. Give no more.")
        self.roles = self.roles[: len(bands_bpm)]
        for role, (name, (low, high)) in zip(self.roles, bands_bpm.items(), strict=True):
            require(
                role.low_bpm <= low and high <= role.high_bpm,
                f"The band of {name} is {low:g} to {high:g} bpm. Keep it within {role.low_bpm:g} to {role.high_bpm:g}.",
            )
        require(isinstance(mean_pulse, bool | None), f"mean_pulse is {mean_pulse!r}. Set it to true, false or null.")
        self.mean_pulse = FAINT not in self.roles if mean_pulse is None else mean_pulse
        self.framer, self.spatial, self.models = Framer(fs), SpatialFilter(), models

    def initial_state(self, streams: int, channels: int, motion: int = 0) -> State:
        """The state before the first sample. Blocks have ``channels`` rows, and then ``motion`` of an accelerometer."""
        models = {role.name: self.models.of(role.name) for role in self.roles}
        return {
            "format_version": torch.tensor(STATE_VERSION),
            **({"phases": initial_belief(streams, 2)} if FAINT in self.roles else {}),
            **nested(
                framer=self.framer.initial_state(streams, channels + motion),
                spatial=self.spatial.initial_state(streams, channels),
                belief={name: model.prior.repeat(streams, 1) for name, model in models.items()},
                baseline={name: torch.zeros(streams, 2) for name in models},
                **{name: model.network.initial_state(streams) for name, model in models.items()},
            ),
        }

    def forward(self, block: Tensor, state: State) -> tuple[Rows, State]:
        return super().forward(block, self._upgraded(state, *block.shape[:2]))

    def smooth(self, signal: Tensor, motion: int = 0) -> Rows:
        """Rows for a whole recording ``(streams, channels, time)``, each of which also uses the later samples.

        The last ``motion`` channels are an accelerometer. The spectra favour their newest samples, so the recording
        is read in both directions, and the evidence of both goes into the smoother.
        """
        live, forwards = self._offline_logits(signal, motion)
        if not forwards:
            return live
        # From the last row's sample back, and with one more at the end, so that its rows fall on the same seconds.
        rows = len(live.time_s)
        cropped = F.pad(signal[..., : round(rows * self.fs) + 1].double(), (1, 0), value=torch.nan)
        estimates = []
        for role, ahead, back in zip(
            self.roles, forwards, self._offline_logits(cropped.flip(-1), motion)[1], strict=True
        ):
            back = F.pad(back[:, : rows - 1].flip(1), (0, 0, 0, 1))
            model, logits = self.models.of(role.name), _BOTH_WAYS * (ahead + back)
            beliefs = model.smooth(logits)
            estimates.append(model.estimate(beliefs, model.baseline(beliefs, None)[0]))
        # A row's own second decides here, not the three before it.
        intact = F.pad(live.intact[:, None], (0, 1), mode="replicate")[:, 0, 1:]
        return self._rows(live.time_s, estimates, intact, signal.shape[1] - motion)

    def observe(self, block: Tensor, state: State) -> tuple[Scene | None, State]:
        """Frame and filter a block. There is no scene if it completes no second."""
        frames, framer = self.framer(block, part_of(state, "framer"), self.models.outside_cost.dtype)
        state, rows = state | nested(framer=framer), frames.windows.shape[:2]
        if not rows[1]:
            return None, state
        beams, spatial = self.spatial(frames, part_of(state, "spatial"))
        windows, valid = (part[:, :, : beams.channels.shape[1]].flatten(0, 1) for part in frames[:2])
        last_s = (int(framer["count"]) - 1) // FS
        time_s = torch.arange(last_s - rows[1] + 1, last_s + 1, dtype=torch.float64, device=block.device)
        intact = intactness(valid, FS).amax(-1).to(valid).view(rows)
        return Scene(time_s, intact, windows, valid, beams), state | nested(spatial=spatial)

    def features(self, role: Role, scene: Scene, strong: Estimate | None, state: State) -> tuple[Tensor, State]:
        """Shape ``(streams, rows, rates, features)``. The faint pulse's need the ``strong`` one's estimate."""
        if role is BREATH:
            features = self.models.features.breath(scene.windows, scene.valid)
        elif role is PULSE or strong is None:
            features = self.models.features.pulse(scene.windows, scene.beams)
        else:
            bpm, confidence = (part.flatten() for part in strong)
            features, phases = self.models.features.faint(
                scene.windows, scene.beams, bpm, confidence, self.fs, state["phases"]
            )
            state = state | {"phases": phases}
        return features.unflatten(0, scene.intact.shape), state

    def _offline_logits(self, signal: Tensor, motion: int) -> tuple[Rows, list[Tensor]]:
        """The live rows and, if there are any, each source's `undelayed` logits."""
        state, parts, logits = self.initial_state(len(signal), signal.shape[1] - motion, motion), [], []
        for piece in self._pieces(signal):
            rows, offline, state = self._step(piece, state)
            parts.append(rows)
            logits += [offline] if offline else []
        return Rows.joined(parts), [undelayed(torch.cat(pieces, 1)) for pieces in zip(*logits, strict=True)]

    def _advance(self, block: Tensor, state: State) -> tuple[Rows, State]:
        rows, _, state = self._step(block, state)
        return rows, state

    def _step(self, block: Tensor, state: State) -> tuple[Rows, list[Tensor], State]:
        """Also gives each source's offline logits, shape ``(streams, rows, rates)``, if there are rows."""
        scene, state = self.observe(block, state)
        if scene is None:
            none = self.models.outside_cost.new_zeros(len(block), len(self.roles), 0)
            return Rows(none.new_zeros(0, dtype=torch.float64), none, none, none[:, 0]), [], state
        estimates: list[Estimate] = []
        offline = []
        for role, (low, high) in zip(self.roles, self.bands, strict=True):
            model, belief, baseline = self.models.of(role.name), f"belief.{role.name}", f"baseline.{role.name}"
            features, state = self.features(role, scene, estimates[-1] if estimates else None, state)
            logits, memory = model.network(features, scene.intact, part_of(state, role.name))
            outside = (role.grid(logits) - (low + high) / 2).abs() > (high - low + role.step_bpm) / 2
            logits = (
                logits
                - self.models.outside_cost * outside
                - impostor_cost(role, scene.beams).unflatten(0, scene.intact.shape)
            )
            mode = MEAN if role is PULSE and self.mean_pulse else LIVE
            tracked = model.filter(logits[mode], state[belief].to(logits), mode)
            baseline_bpm, sums = model.baseline(tracked, state[baseline])
            state = state | nested(**{role.name: memory}) | {belief: tracked[:, -1].clone(), baseline: sums}
            estimates.append(model.estimate(tracked, baseline_bpm))
            offline.append(logits[OFFLINE])
        return self._rows(scene.time_s, estimates, scene.intact, scene.windows.shape[1]), offline, state

    def _rows(self, time_s: Tensor, estimates: Sequence[Estimate], intact: Tensor, channels: int) -> Rows:
        rates, chances = (list(column) for column in zip(*estimates, strict=True))
        if self.roles[-1] is FAINT:
            # A faint pulse is only told from the strong one while that is known and runs at another rate.
            apart = ((rates[-1] - rates[-2]).abs() / FAINT.tolerance_bpm - 0.5).clamp(0, 1)
            chances[-1] = chances[-1] * apart * (2 * chances[-2]).clamp(max=1)
        cautions = (_CAUTION[role.name][channels > 1] for role in self.roles)
        chances = [
            chance / (chance + caution * (1 - chance)) for chance, caution in zip(chances, cautions, strict=True)
        ]
        bpm, confidence = torch.stack(rates, 1), torch.stack(chances, 1) * intact[:, None]
        inside = bpm.clamp(*self.bands.to(bpm).T[..., None])
        outside = (bpm - inside).abs() > torch.tensor([[role.step_bpm] for role in self.roles]).to(bpm)
        return Rows(time_s, bpm.where(outside & (confidence >= 0.5), inside), confidence * ~outside, intact)

    def _pieces(self, block: Tensor) -> Sequence[Tensor]:
        return block.split(math.ceil(max(1, _WINDOWS_AT_ONCE // len(block)) * self.fs), -1)

    def _upgraded(self, state: State, streams: int, channels: int) -> State:
        """Version 2 lacks the phases. Version 1 has only frames and beliefs, without the faint pulse's top rates."""
        version = int(state.get("format_version", 1))
        require(version <= STATE_VERSION, f"The state has format version {version}, which is unknown. Upgrade dqpp.")
        if version == STATE_VERSION:
            return state
        state = self.initial_state(streams, channels) | state
        if FAINT in self.roles:
            present, absent = state["belief.faint"][:, :-1], state["belief.faint"][:, -1:]
            state["belief.faint"] = torch.cat([F.pad(present, (0, FAINT.rates - present.shape[1])), absent], 1)
        return state
