"""Random recordings, as the joint tracker itself sees them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rttraq.joint.evidence import describe, rehearsed, weigh
from rttraq.joint.features import LIMIT, stacked
from rttraq.joint.models import Models
from rttraq.joint.roles import BREATH, FAINT, LIVE, MEAN_S, PULSE, ROLES, Role
from rttraq.joint.tracker import REHEARSAL_S, JointTracker
from rttraq.streaming import State
from synth.population.cohorts import Cohort, Focus, draw_cohort

FOCUS = {
    BREATH.name: Focus({"probe": 0.1, "array": 0.1, "wrist": 0.1, "rest": 0.7}, 0.4, 0.2, 0.3, empty=0.35),
    PULSE.name: Focus({"probe": 0.05, "array": 0.1, "wrist": 0.45, "rest": 0.4}, 0.35, 0.55, 0.5, irregular=0.8),
    FAINT.name: Focus({"probe": 0.28, "array": 0.2, "wrist": 0.02, "rest": 0.5}, 0.45, 0.15, 0.35),
}
"""The recordings that each role is learnt from. Unusual rates are far commoner in them than in life."""

LIFELIKE = {name: replace(focus, pregnant=0.3, unusual_pulse=0.2, unusual_fetus=0.1) for name, focus in FOCUS.items()}
"""Those that its confidence is calibrated on."""

LEVELS = 127 / LIMIT
"""Steps to 1 in a feature that is kept as a byte."""

_PATIENTS = 3  # in a cohort
_STEP_S = 40  # longer steps fall out of the processor's cache
_RATE_MEAN_S = 4
_EASY, _MISLED = 0.5, 2.5  # so that a recording without a fetus counts about once on average
_BANDS = {role.name: (role.low_bpm, role.high_bpm) for role in ROLES}


class Example(NamedTuple):
    """One recording, for one role.

    Attributes:
        features: As bytes, shape ``(seconds, rates, features)``.
        intact: How far each second's samples count.
        bpm: The true rate for each mode, shape ``(modes, seconds)``. NaN where the source is absent.
        rehearsed: The features of a second pass, which knows the steering from the first, or None.
        weight: How often it is learnt from, beside the others.
    """

    features: Tensor
    intact: Tensor
    bpm: Tensor
    rehearsed: Tensor | None
    weight: float


@torch.no_grad()
def draw_examples(
    models: Models, name: str, focus: Focus, count: int, duration_s: int, seed: tuple[int, ...], rehearse: float
) -> list[Example]:
    """Draw recordings, and track them with ``models``.

    So the faint pulse is taught beside the strong one as that is tracked, and under the steering that its own network
    has brought about, errors and all. A share ``rehearse`` of those with several channels are also read a second time.
    """
    role, examples = models.of(name).role, list[Example]()
    for first in range(0, count, _PATIENTS):
        rng = np.random.default_rng([*seed, ROLES.index(role), first])
        cohort = draw_cohort(focus, min(_PATIENTS, count - first), duration_s, rng)
        # Without a fetus to look for, several channels are not low-passed.
        is_pregnancy = role is FAINT or any(body.present[-1].any() for body in cohort.bodies)
        bands = {name: band for name, band in _BANDS.items() if is_pregnancy or name != FAINT.name}
        tracker, (patients, rows, _) = JointTracker(cohort.fs, bands, models=models), cohort.signals.shape
        state = tracker.initial_state(patients, rows - cohort.motion, cohort.motion)
        features, intact, absent, moments = _tracked(tracker, role, cohort, state)
        again: list[Tensor | None] = [None] * patients
        if moments.ndim > 3 and rng.random() < rehearse:
            again = [*_apart(_tracked(tracker, role, cohort, rehearsed(state, moments[..., :REHEARSAL_S][..., -1]))[0])]
        truth = _truth(role, cohort, intact.shape[1])
        # Most recordings without a fetus are plain at once. Those that misled the networks have the most to teach.
        misled = (_EASY + _MISLED * (1 - absent).mean(1)).where(truth.isnan().flatten(1).all(1) & (role is FAINT), 1)
        examples += map(Example, _apart(features), intact, truth, again, misled.tolist())
    return examples


def new_models(spectrum: str, start: Models | None = None) -> Models:
    """Models that read every feature. With ``start``, their networks and transitions begin as what those compute."""
    widths = _widths(spectrum)
    models = Models(spectrum, {name: (list(groups), sum(groups.values())) for name, groups in widths.items()})
    for name, groups in widths.items() if start else ():
        old, new = (source.of(name) for source in (start or models, models))
        known = {key: values for key, values in old.state_dict().items() if not key.startswith("calibrations")}
        columns = dict(zip(old.inputs, old.network.enter.weight.split([groups[n] for n in old.inputs], 1), strict=True))
        unread = old.network.enter.weight.new_zeros(len(old.network.enter.weight), max(groups.values()))
        known["network.enter.weight"] = torch.cat([columns.get(n, unread[:, :width]) for n, width in groups.items()], 1)
        new.load_state_dict(new.state_dict() | known)
    return models


def _widths(spectrum: str) -> dict[str, dict[str, int]]:
    """For each role, how many numbers each of its groups of features has."""
    tracker = JointTracker(20, _BANDS, models=Models(spectrum, dict.fromkeys(_BANDS, ([], 1))))
    scene, state = tracker.observe(torch.zeros(1, 1, 21), tracker.initial_state(1, 1))
    assert scene is not None
    found = {
        role.name: describe(tracker.models, role, scene, (scene.intact + 60, scene.intact), state)[0] for role in ROLES
    }
    return {name: {n: stacked(groups, [n]).shape[-1] for n in groups} for name, groups in found.items()}


def _tracked(tracker: JointTracker, role: Role, cohort: Cohort, state: State) -> list[Tensor]:
    """The role's features as bytes, ``intact``, and a faint pulse's chance of absence and its steering's moments."""
    parts = []
    for block in torch.from_numpy(cohort.signals).split(int(_STEP_S * cohort.fs) + 2, -1):
        scene, state = tracker.observe(block, state)
        if scene is None:
            continue
        if role is FAINT:
            (_, faint), state = weigh(tracker.models, {PULSE: LIVE, FAINT: LIVE}, [0, 0], scene, state)
            features, absent, moments = faint.features, faint.beliefs[..., -1], faint.moments
        else:
            features, absent, moments = tracker.features(role, scene, None, state)[0], scene.intact, scene.intact
        parts.append(((features * LEVELS).round_().to(torch.int8).contiguous(), scene.intact, absent, moments))
    return [torch.cat(column, axis) for column, axis in zip(zip(*parts, strict=True), (1, 1, 1, -1), strict=True)]


def _truth(role: Role, cohort: Cohort, rows: int) -> Tensor:
    """Shape ``(patients, modes, rows)``."""
    seconds, half_s = np.arange(1.0, rows + 1), _RATE_MEAN_S / 2
    spans = [(seconds - half_s, seconds + half_s)] * 2 + [(seconds - MEAN_S, seconds)]
    bpm = [[body.mean_bpm(ROLES.index(role), *span) for span in spans[: role.modes]] for body in cohort.bodies]
    return torch.from_numpy(np.array(bpm)).float()


def _apart(batch: Tensor) -> list[Tensor]:
    """Each with its own storage, or it would be sent and kept with the whole batch's."""
    return [patient.clone() for patient in batch]
