"""The joint tracker as a streaming module."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain, islice, pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.front_end import FILTER_BYTES_A_SAMPLE, intactness
from rttraq.joint.calibration import cues_of, initial_memory
from rttraq.joint.evidence import Estimate, Scene, describe, rehearsed, weigh
from rttraq.joint.features import stacked
from rttraq.joint.framing import Framer
from rttraq.joint.models import Models
from rttraq.joint.phase_filter import initial_belief
from rttraq.joint.preprocessing import FS
from rttraq.joint.released import released_state
from rttraq.joint.roles import BREATH, FAINT, LIVE, MEAN, OFFLINE, PULSE, Role
from rttraq.joint.spatial import SpatialFilter
from rttraq.joint.steering import depth_prior, initial_moments
from rttraq.packing import run_packed
from rttraq.sources import BREATHING, ROLES
from rttraq.streaming import State, nested, part_of, require
from rttraq.threads import Report, in_parallel, threads_for
from rttraq.tracker import Rows, Tracker

STATE_VERSION = 4
"""A state without a ``format_version`` has version 1."""

REHEARSAL_S = 120
"""So much of a recording is read beforehand to learn the steering, where later samples may be used."""

_STRETCH_S = 600
_BYTES_A_WINDOW, _BYTES_A_CHANNEL = 440_000, 30_000


class _Stretch(NamedTuple):
    """The samples of a recording from ``start_s`` on, and those of their rows that are kept."""

    signal: Tensor
    start_s: int
    rows: slice


class JointTracker(Tracker):
    """Tracks breathing, the strongest pulse and at most one faint pulse.

    A `SpatialFilter` combines the channels. Each source has a `RateModel`, the faint pulse's on what is left when the
    strong one is cancelled. Its rate and its share of each channel are inferred in turn, each from the other. The rate
    is the median of ``p(rate | samples)``, and confidence the probability that the source is there and within 2.5, 5 or
    6 bpm of it. A rate is outside its band only where the rhythm surely is, and then has no confidence.

    Args:
        models: The trained networks and transitions.
        mean_pulse: Give the strong pulse's live rate as its mean over the last 8 s, as a pulse oximeter does. By
            default it is so unless a faint pulse is tracked. The other arguments are those of `Tracker`.
    """

    takes_motion = takes_distances = can_smooth = human_tempo = True

    def __init__(
        self,
        fs: float,
        bands_bpm: Mapping[str, Sequence[float]],
        *,
        models: Models,
        mean_pulse: bool | None = None,
        roles: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(fs, bands_bpm, roles)
        by_name = _models_for(self.role_of)
        self.roles, self._places = list(by_name.values()), [list(by_name).index(name) for name in self.names]
        for name, role in by_name.items():
            low, high = bands_bpm[name]
            require(
                role.low_bpm <= low and high <= role.high_bpm,
                f"The band of {name} is {low:g} to {high:g} bpm. Keep it within {role.low_bpm:g} to {role.high_bpm:g}.",
            )
            outside = (role.grid(self.bands) - (low + high) / 2).abs() > (high - low + role.step_bpm) / 2
            self.register_buffer(f"outside_{role.name}", outside, persistent=False)
        require(isinstance(mean_pulse, bool | None), f"mean_pulse is {mean_pulse!r}. Set it to true, false or null.")
        self.mean_pulse = FAINT not in self.roles if mean_pulse is None else mean_pulse
        self._modes = {role: MEAN if role is PULSE and self.mean_pulse else LIVE for role in self.roles}
        self.framer, self.models = Framer(fs), models
        self.spatial = SpatialFilter(models.top_hz if FAINT in self.roles else FS / 2)

    @staticmethod
    def tempos(bands_bpm: Mapping[str, Sequence[float]], roles: Mapping[str, str]) -> tuple[float, float]:
        searched = [(bands_bpm[name], role) for name, role in _models_for(roles).items()]
        return max(band[1] / role.high_bpm for band, role in searched), min(
            band[0] / role.low_bpm for band, role in searched
        )

    def initial_state(
        self, streams: int, channels: int, motion: int = 0, distances_cm: Sequence[float] | None = None
    ) -> State:
        """The state before the first sample. Blocks have ``channels`` rows, and then ``motion`` of an accelerometer.

        With each channel's distance from the light, the faint pulse is first looked for in the far ones.
        """
        models, moments = (
            {role.name: self.models.of(role.name) for role in self.roles},
            initial_moments(streams, channels),
        )
        state = nested(
            framer=self.framer.initial_state(streams, channels + motion),
            spatial=self.spatial.initial_state(streams, channels),
            belief={name: model.prior.repeat(streams, 1) for name, model in models.items()},
            memory=nested(**{name: initial_memory(model.role, streams) for name, model in models.items()}),
            **{name: model.network.initial_state(streams) for name, model in models.items()},
        )
        if FAINT in self.roles:
            steering = {
                "moments": moments,
                "held": moments,
                "prior": depth_prior(distances_cm, channels).repeat(streams, 1),
            }
            state |= nested(steering=steering) | {"phases": initial_belief(streams, 2)}
        return state | {"format_version": torch.tensor(STATE_VERSION)}

    def bytes_a_second(self, channels: int) -> float:
        return max(_BYTES_A_WINDOW + _BYTES_A_CHANNEL * channels, FILTER_BYTES_A_SAMPLE * channels * self.fs)

    def forward(self, block: Tensor, state: State) -> tuple[Rows, State]:
        version = int(state.get("format_version", 1))
        require(version <= STATE_VERSION, f"The state has format version {version}, which is unknown. Upgrade dqpp.")
        if version < STATE_VERSION:
            channels = state["spatial.lines"].shape[-1] if "spatial.lines" in state else block.shape[1]
            state = released_state(state, self.initial_state(len(block), channels, block.shape[1] - channels))
        return super().forward(block, state)

    def smooth(self, signal: Tensor, motion: int = 0, distances_cm: Sequence[float] | None = None) -> Rows:
        """Rows for a whole recording ``(streams, channels, time)``, each of which also uses the later samples.

        The last ``motion`` channels are an accelerometer. ``distances_cm`` is as for `initial_state`.
        """
        found = self.smooth_each(signal.unbind(), motion, lambda share: None, distances_cm)
        return Rows(found[0].time_s, *(torch.cat(column) for column in zip(*(rows[1:] for rows in found), strict=True)))

    def smooth_each(
        self,
        signals: Sequence[Tensor],
        motion: int,
        progress: Callable[[float], None],
        distances_cm: Sequence[float] | None = None,
    ) -> list[Rows]:
        stretches = [_stretches(signal, self.fs) for signal in signals]
        pieces, device = list(chain(*stretches)), signals[0].device
        threads = threads_for(len(pieces), device)
        tasks = [partial(self._read, pieces[first::threads], motion, distances_cm) for first in range(threads)]
        by_thread = in_parallel(tasks, device, progress)
        read = (by_thread[number % threads][number // threads] for number in range(len(pieces)))
        passes = [
            [torch.cat(column, -1) for column in zip(*islice(read, len(cuts)), strict=True)] for cuts in stretches
        ]
        # Only the evidence can be packed. The smoother has to start from each recording's own end.
        found: dict[int, Rows] = {}
        for rows in {len(time_s) for time_s, *_ in passes}:
            alike = [number for number, (time_s, *_) in enumerate(passes) if len(time_s) == rows]
            intact, *logits = (torch.cat(column) for column in zip(*(passes[n][1:] for n in alike), strict=True))
            time_s, *columns = self._smoothed(passes[alike[0]][0], intact, logits)
            found |= {n: Rows(time_s, *(column[at : at + 1] for column in columns)) for at, n in enumerate(alike)}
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
        return Scene(self.fs, time_s, intact, windows, valid, beams), state | nested(spatial=spatial)

    def features(self, role: Role, scene: Scene, strong: Estimate | None, state: State) -> tuple[Tensor, State]:
        """Shape ``(streams, rows, rates, features)``. The faint pulse's need the ``strong`` one's estimate."""
        groups, _, state = describe(self.models, role, scene, strong, state)
        return stacked(groups, self.models.of(role.name).inputs).unflatten(0, scene.intact.shape), state

    def _advance(self, block: Tensor, state: State) -> tuple[Rows, State]:
        scene, state = self.observe(block, state)
        if scene is None:
            return self._no_rows(len(block)), state
        (found, state), estimates = weigh(self.models, self._modes, self._costs(), scene, state), []
        for (role, mode), (_, logits, beliefs, _) in zip(self._modes.items(), found, strict=True):
            model, key = self.models.of(role.name), f"memory.{role.name}"
            cues, memory = cues_of(role, beliefs, logits[mode], beliefs, part_of(state, key))
            estimates.append(model.estimate(model.calibrations[mode](beliefs, cues)))
            state = state | nested(**{key: memory})
        return self._rows(scene.time_s, estimates, scene.intact), state

    def _costs(self) -> list[Tensor]:
        return [self.models.outside_cost * self.get_buffer(f"outside_{role.name}") for role in self.roles]

    def _read(
        self, stretches: Sequence[_Stretch], motion: int, distances_cm: Sequence[float] | None, progress: Report
    ) -> list[list[Tensor]]:
        """For each stretch's own rows: ``time_s``, ``intact`` and each source's logits."""
        signals, learnt, spent = [stretch.signal for stretch in stretches], dict[int, Tensor](), 0.0
        channels = len(signals[0]) - motion

        def start(numbers: Sequence[int]) -> State:
            state = self.initial_state(len(numbers), channels, motion, distances_cm)
            if not learnt:
                return state
            unknown = initial_moments(1, channels).to(signals[0].device)
            return rehearsed(state, torch.cat([learnt.get(number, unknown) for number in numbers]))

        firsts = [number for number, stretch in enumerate(stretches) if not stretch.rows.start]
        if FAINT in self.roles and channels > 1 and firsts:
            openings = [signals[number][:, : round(REHEARSAL_S * self.fs) + 1] for number in firsts]
            spent = 1 / (1 + sum(map(torch.numel, signals)) / sum(map(torch.numel, openings)))
            passes = run_packed(self, self._evidence, start, openings, lambda share: progress(spent * share))
            learnt = {n: moments[..., -1:].sum(-1) for n, (_, _, moments, *_) in zip(firsts, passes, strict=True)}
        passes = run_packed(self, self._evidence, start, signals, lambda share: progress(spent + (1 - spent) * share))
        return [
            [column[..., stretch.rows] for column in (stretch.start_s + time_s, intact, *logits)]
            for stretch, (time_s, intact, _, *logits) in zip(stretches, passes, strict=True)
        ]

    def _evidence(self, block: Tensor, state: State) -> tuple[list[Tensor], State]:
        """A step for the smoother: ``time_s``, ``intact``, the steering's moments and each source's logits."""
        scene, state = self.observe(block, state)
        if scene is None:
            none = self._no_rows(len(block))
            steers = FAINT in self.roles and state["spatial.lines"].shape[-1] > 1
            moments = (state["steering.moments"] if steers else none.intact).to(block.device)[..., None][..., :0]
            logits = [none.bpm.new_zeros(len(block), role.heads, role.rates, 0) for role in self.roles]
            return [none.time_s, none.intact, moments, *logits], state
        found, state = weigh(self.models, self._modes, self._costs(), scene, state)
        return [
            scene.time_s,
            scene.intact,
            found[-1].moments,
            *(evidence.logits.permute(1, 0, 3, 2) for evidence in found),
        ], state

    def _smoothed(self, time_s: Tensor, intact: Tensor, heads: Sequence[Tensor]) -> Rows:
        """From each source's logits as `_evidence` gives them."""
        if not len(time_s):
            return self._no_rows(len(intact))
        estimates = []
        for role, cost, head in zip(self.roles, self._costs(), heads, strict=True):
            model = self.models.of(role.name)
            logits = model.by_mode(head.permute(1, 0, 3, 2))
            beliefs = model.infer(logits - cost)
            cues = cues_of(role, beliefs[OFFLINE], logits[OFFLINE], beliefs[LIVE], None)[0]
            estimates.append(model.estimate(model.calibrations[OFFLINE](beliefs[OFFLINE], cues)))
        # A row's own second decides here, not the three before it.
        return self._rows(time_s, estimates, F.pad(intact[:, None], (0, 1), mode="replicate")[:, 0, 1:])

    def _no_rows(self, streams: int) -> Rows:
        none = self.models.outside_cost.new_zeros(streams, len(self.roles), 0)
        return Rows(none.new_zeros(0, dtype=torch.float64), none, none, none[:, 0])

    def _rows(self, time_s: Tensor, estimates: Sequence[Estimate], intact: Tensor) -> Rows:
        bpm, chances = (torch.stack([column[n] for n in self._places], 1) for column in zip(*estimates, strict=True))
        confidence, inside = chances * intact[:, None], bpm.clamp(*self.bands.to(bpm).T[..., None])
        outside = (bpm - inside).abs() > torch.tensor([[self.roles[n].step_bpm] for n in self._places]).to(bpm)
        return Rows(time_s, bpm.where(outside & (confidence >= 0.5), inside), confidence * ~outside, intact)


def _stretches(signal: Tensor, fs: float) -> list[_Stretch]:
    """Cut a long recording, so that cores can share it. Each later stretch starts early, to learn the steering."""
    seconds = (math.ceil((signal.shape[-1] - 1e-6) * FS / fs) - 1) // FS
    count, stretches = max(1, round(seconds / _STRETCH_S)), []
    for first, last in pairwise(number * seconds // count for number in range(count + 1)):
        start_s = max(0, first - REHEARSAL_S)
        samples = signal[:, int(start_s * fs) : math.ceil((last + 1) * fs)]
        stretches.append(_Stretch(samples, start_s, slice(first - start_s, last - start_s)))
    return stretches


def _models_for(roles: Mapping[str, str]) -> dict[str, Role]:
    """By source, from strong to faint. A faint pulse on its own is the strongest."""
    names = sorted(roles, key=lambda name: ROLES.index(roles[name]))
    models = [BREATH, PULSE, FAINT] if BREATHING in roles.values() else [PULSE, FAINT]
    require(len(names) <= len(models), "The joint tracker follows breathing and two pulses. Give no more.")
    return dict(zip(names, models, strict=False))
