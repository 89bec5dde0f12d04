"""The joint tracker as a streaming module."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.front_end import FILTER_BYTES_A_SAMPLE, intactness
from rttraq.joint.framing import Framer
from rttraq.joint.hmm import undelayed
from rttraq.joint.impostors import impostor_cost
from rttraq.joint.models import Models
from rttraq.joint.phase_filter import initial_belief
from rttraq.joint.preprocessing import FS
from rttraq.joint.roles import BREATH, FAINT, LIVE, MEAN, OFFLINE, PULSE, Role
from rttraq.joint.spatial import Beams, SpatialFilter
from rttraq.packing import run_packed
from rttraq.streaming import State, nested, part_of, require
from rttraq.tracker import Rows, Tracker

STATE_VERSION = 3
"""A state without a ``format_version`` has version 1."""

_BOTH_WAYS = 0.6  # tuned: the weight of each direction's evidence, which is mostly the same evidence
# Tuned: what the odds of being right are divided by, since real recordings hold impostors that the simulation lacks.
# The second is for several channels, whose combinations can make more lines.
_CAUTION = {"breath": (2.0, 2.0), "pulse": (5.0, 5.0), "faint": (0.8, 3.8)}
_BYTES_A_WINDOW, _BYTES_A_CHANNEL = 440_000, 8_000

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
    strong one is cancelled. The rate is the median of ``p(rate | samples)``, and confidence a cautious probability that
    the source is there and within 2.5, 5 or 6 bpm of it. A rate is outside its band only where the rhythm surely is,
    and then has no confidence.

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
            outside = (role.grid(self.bands) - (low + high) / 2).abs() > (high - low + role.step_bpm) / 2
            self.register_buffer(f"outside_{role.name}", outside, persistent=False)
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
                baseline={name: torch.zeros(streams, model.role.rates) for name, model in models.items()},
                **{name: model.network.initial_state(streams) for name, model in models.items()},
            ),
        }

    def bytes_a_second(self, channels: int) -> float:
        return max(_BYTES_A_WINDOW + _BYTES_A_CHANNEL * channels, FILTER_BYTES_A_SAMPLE * channels * self.fs)

    def forward(self, block: Tensor, state: State) -> tuple[Rows, State]:
        return super().forward(block, self._upgraded(state, *block.shape[:2]))

    def smooth(self, signal: Tensor, motion: int = 0) -> Rows:
        """Rows for a whole recording ``(streams, channels, time)``, each of which also uses the later samples.

        The last ``motion`` channels are an accelerometer. The spectra favour their newest samples, so the recording
        is read in both directions, and the evidence of both goes into the smoother.
        """
        each = self.smooth_each(signal.unbind(), motion, lambda share: None)
        return Rows(each[0].time_s, *(torch.cat(column) for column in zip(*(rows[1:] for rows in each), strict=True)))

    def smooth_each(self, signals: Sequence[Tensor], motion: int, progress: Callable[[float], None]) -> list[Rows]:
        """`smooth` for recordings ``(channels, time)`` of any lengths. Each one's rows are a batch of one."""
        channels = len(signals[0]) - motion
        run = partial(run_packed, self, self._evidence, partial(self.initial_state, channels=channels, motion=motion))
        forwards = run(signals, lambda share: progress(share / 2))
        # From the last row's sample back, and with one more at the end, so that its rows fall on the same seconds.
        flipped = [
            F.pad(signal[:, : round(len(time_s) * self.fs) + 1].double().flip(-1), (0, 1), value=torch.nan)
            for signal, (time_s, *_) in zip(signals, forwards, strict=True)
        ]
        backwards = run(flipped, lambda share: progress((1 + share) / 2))
        # Only the evidence can be packed. The smoother has to start from each recording's own end.
        found: dict[int, Rows] = {}
        for rows in {len(time_s) for time_s, *_ in forwards}:
            alike = [number for number, (time_s, *_) in enumerate(forwards) if len(time_s) == rows]
            intact, *ahead = (torch.cat(own) for own in zip(*(forwards[n][1:] for n in alike), strict=True))
            back = [
                torch.cat([undelayed(own.mT)[:, : rows - 1] for own in column])
                for column in zip(*(backwards[n][2:] for n in alike), strict=True)
            ]
            time_s, *columns = self._smoothed(forwards[alike[0]][0], intact, ahead, back, channels)
            found |= {n: Rows(time_s, *(own[at : at + 1] for own in columns)) for at, n in enumerate(alike)}
        return [found[number] for number in range(len(signals))]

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

    def _advance(self, block: Tensor, state: State) -> tuple[Rows, State]:
        scene, state = self.observe(block, state)
        if scene is None:
            return self._no_rows(len(block)), state
        estimates: list[Estimate] = []
        for role in self.roles:
            logits, state = self._logits(role, scene, estimates[-1] if estimates else None, state)
            estimate, state = self._filtered(role, logits, state)
            estimates.append(estimate)
        return self._rows(scene.time_s, estimates, scene.intact, scene.windows.shape[1]), state

    def _evidence(self, block: Tensor, state: State) -> tuple[list[Tensor], State]:
        """A step for the smoother: ``time_s``, ``intact``, and each source's logits ``(streams, rates, rows)``."""
        scene, state = self.observe(block, state)
        if scene is None:
            none = self._no_rows(len(block))
            return [none.time_s, none.intact, *(none.bpm.new_zeros(len(block), r.rates, 0) for r in self.roles)], state
        strong, offline = None, []
        for role in self.roles:
            logits, state = self._logits(role, scene, strong, state)
            offline.append(logits[OFFLINE].mT.clone())  # or it would keep the other modes alive
            if role is PULSE and FAINT in self.roles:
                strong, state = self._filtered(role, logits, state)
        return [scene.time_s, scene.intact, *offline], state

    def _logits(self, role: Role, scene: Scene, strong: Estimate | None, state: State) -> tuple[Tensor, State]:
        """A source's log-likelihood ratios, shape ``(modes, streams, rows, rates)``."""
        features, state = self.features(role, scene, strong, state)
        logits, memory = self.models.of(role.name).network(features, scene.intact, part_of(state, role.name))
        outside = self.get_buffer(f"outside_{role.name}")
        impostors = impostor_cost(role, scene.beams, features.flatten(0, 1), scene.valid).view_as(logits[0])
        return logits - self.models.outside_cost * outside - impostors, state | nested(**{role.name: memory})

    def _filtered(self, role: Role, logits: Tensor, state: State) -> tuple[Estimate, State]:
        model, belief, baseline = self.models.of(role.name), f"belief.{role.name}", f"baseline.{role.name}"
        mode = MEAN if role is PULSE and self.mean_pulse else LIVE
        tracked = model.filter(logits[mode], state[belief].to(logits), mode)
        baseline_bpm, sums = model.baseline(tracked, state[baseline])
        return model.estimate(tracked, baseline_bpm), state | {belief: tracked[:, -1].clone(), baseline: sums}

    def _smoothed(
        self, time_s: Tensor, intact: Tensor, forwards: Sequence[Tensor], backwards: Sequence[Tensor], channels: int
    ) -> Rows:
        """From each source's logits as `_evidence` gives them, and its `undelayed` ones of all rows but the last."""
        if not len(time_s):
            return self._no_rows(len(intact))
        estimates = []
        for role, ahead, back in zip(self.roles, forwards, backwards, strict=True):
            model = self.models.of(role.name)
            beliefs = model.smooth(_BOTH_WAYS * (undelayed(ahead.mT) + F.pad(back.flip(1), (0, 0, 0, 1))))
            estimates.append(model.estimate(beliefs, model.baseline(beliefs, None)[0]))
        # A row's own second decides here, not the three before it.
        return self._rows(time_s, estimates, F.pad(intact[:, None], (0, 1), mode="replicate")[:, 0, 1:], channels)

    def _no_rows(self, streams: int) -> Rows:
        none = self.models.outside_cost.new_zeros(streams, len(self.roles), 0)
        return Rows(none.new_zeros(0, dtype=torch.float64), none, none, none[:, 0])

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

    def _upgraded(self, state: State, streams: int, channels: int) -> State:
        """Version 2 has no phases, and a mean for each baseline. Version 1 has only the frames and shorter beliefs."""
        version = int(state.get("format_version", 1))
        require(version <= STATE_VERSION, f"The state has format version {version}, which is unknown. Upgrade dqpp.")
        if version == STATE_VERSION:
            return state
        fresh = self.initial_state(streams, channels)
        state = fresh | state | {"format_version": fresh["format_version"]}
        for role in self.roles if version == 2 else ():
            total, seconds = state[key := f"baseline.{role.name}"].T[..., None]
            near = (1 - (role.grid(total) - total / seconds.clamp(min=1e-30)).abs() / role.step_bpm).clamp(min=0)
            state[key] = seconds * near
        if FAINT in self.roles:
            present, absent = state["belief.faint"][:, :-1], state["belief.faint"][:, -1:]
            state["belief.faint"] = torch.cat([F.pad(present, (0, FAINT.rates - present.shape[1])), absent], 1)
        return state
