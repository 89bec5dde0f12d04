"""From a scene to each source's beliefs. Tracking and training both go this way."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from rttraq.joint.features import Groups, breath_features, faint_features, pulse_features, stacked
from rttraq.joint.models import Models
from rttraq.joint.periodograms import SPECTRA
from rttraq.joint.roles import BREATH, FAINT, LIVE, PULSE, Role
from rttraq.joint.spatial import Beams
from rttraq.joint.steering import Lines
from rttraq.streaming import State, nested, part_of

# The steering is renewed every so many seconds, at first and then later. The rows between are computed together.
_RENEW_FIRST_S, _FIRST_S, _RENEW_S = 4, 40, 10

Estimate = tuple[Tensor, Tensor]
"""A source's rates and their confidence, both of shape ``(streams, rows)``."""


class Scene(NamedTuple):
    """What the sources' features are made from, for the seconds that a block completes.

    Attributes:
        fs: The stream's own sampling rate.
        time_s: Shape ``(rows,)``.
        intact: Shape ``(streams, rows)``.
        windows: The channels' frames, shape ``(streams * rows, channels, WINDOW)``.
        valid: Their mask.
        beams: From the spatial filter.
    """

    fs: float
    time_s: Tensor
    intact: Tensor
    windows: Tensor
    valid: Tensor
    beams: Beams

    def rows(self, span: slice) -> "Scene":
        """The same for fewer rows."""
        windows, valid, *beams = (
            part.unflatten(0, self.intact.shape)[:, span].flatten(0, 1)
            for part in (self.windows, self.valid, *self.beams)
        )
        return Scene(self.fs, self.time_s[span], self.intact[:, span], windows, valid, Beams(*beams))


class Evidence(NamedTuple):
    """What the tracker has made of one source in a scene.

    Attributes:
        features: Shape ``(streams, rows, rates, features)``.
        logits: Its network's, shape ``(heads, streams, rows, rates)``.
        beliefs: Of the live filter, before calibration, shape ``(streams, rows, rates + 1)``.
        moments: What the steering has learnt by each row, on the last axis. Only a faint pulse in several channels
            has any.
    """

    features: Tensor
    logits: Tensor
    beliefs: Tensor
    moments: Tensor


def describe(
    models: Models, role: Role, scene: Scene, strong: Estimate | None, state: State
) -> tuple[Groups, Lines | None, State]:
    """A source's features. The faint pulse's need the ``strong`` one's estimate, and come with their lines."""
    spectrum = SPECTRA[models.spectrum]
    if role is BREATH:
        return breath_features(spectrum, scene.windows, scene.valid), None, state
    if role is PULSE or strong is None:
        return pulse_features(spectrum, scene.windows, scene.beams), None, state
    pulse = [part.reshape(-1, 1) for part in strong]
    groups, lines, phases = faint_features(spectrum, scene.windows, scene.beams, pulse, scene.fs, models.top_hz, state)
    return groups, lines, state | {"phases": phases}


def weigh(
    models: Models, modes: Mapping[Role, int], costs: Sequence[Tensor | float], scene: Scene, state: State
) -> tuple[list[Evidence], State]:
    """The evidence for each role in ``modes``, from strong to faint, with its live filter in that mode.

    ``costs`` are taken off each role's logits.
    """
    found: list[Evidence] = []
    for (role, mode), cost in zip(modes.items(), costs, strict=True):
        strong = models.of(PULSE.name).estimate(found[-1].beliefs) if role is FAINT else None
        if strong is None or scene.windows.shape[1] == 1:
            evidence, state = _weigh(models, role, mode, cost, scene, strong, state)
        else:
            evidence, state = _weigh_and_steer(models, cost, scene, strong, state)
        found.append(evidence)
    return found, state


def rehearsed(state: State, moments: Tensor) -> State:
    """A first state that knows the steering already, from `Evidence.moments` at the end of an earlier pass."""
    return state | nested(steering={"moments": moments, "held": moments})


def _weigh(
    models: Models, role: Role, mode: int, cost: Tensor | float, scene: Scene, strong: Estimate | None, state: State
) -> tuple[Evidence, State]:
    model, key = models.of(role.name), f"belief.{role.name}"
    groups, lines, state = describe(models, role, scene, strong, state)
    features = stacked(groups, model.inputs).unflatten(0, scene.intact.shape)
    logits, memory = model.network(features, scene.intact, part_of(state, role.name))
    beliefs = model.filter(logits[mode] - cost, state[key].to(logits), mode)
    state, moments = state | nested(**{role.name: memory}) | {key: beliefs[:, -1].clone()}, beliefs[..., :0]
    if lines is not None and scene.windows.shape[1] > 1:
        moments = lines.learn(beliefs[..., :-1], state["steering.moments"])
        state["steering.moments"] = moments[:, -1].clone()
    return Evidence(features, logits, beliefs, moments.movedim(1, -1)), state


def _weigh_and_steer(
    models: Models, cost: Tensor | float, scene: Scene, strong: Estimate, state: State
) -> tuple[Evidence, State]:
    """Expectation and maximisation in turn: the rate under the steering, and then the steering under the rate."""
    seconds = [round(second) for second in scene.time_s.tolist()]
    due = [row + 1 for row, t in enumerate(seconds) if t % (_RENEW_FIRST_S if t < _FIRST_S else _RENEW_S) == 0]
    parts = []
    for start, end in pairwise(sorted({0, *due, len(seconds)})):
        pulse = strong[0][:, start:end], strong[1][:, start:end]
        evidence, state = _weigh(models, FAINT, LIVE, cost, scene.rows(slice(start, end)), pulse, state)
        if end in due:
            state["steering.held"] = state["steering.moments"]
        parts.append(evidence)
    columns = zip(*parts, strict=True)
    return Evidence(*(torch.cat(column, axis) for column, axis in zip(columns, (1, 2, 1, -1), strict=True))), state
