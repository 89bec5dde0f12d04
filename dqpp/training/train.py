"""Fit the joint tracker's models, one role after another, through its own filter and smoother."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from dqpp.deep_prior.trainer import run_epochs
from dqpp.errors import InputError
from dqpp.separator import Progress
from dqpp.tracking import load_models, new_models
from dqpp.training.dataset import draw_example
from rttraq.joint.hmm import RateModel, undelayed
from rttraq.joint.models import Models
from rttraq.joint.periodograms import SPECTRA
from rttraq.joint.roles import FAINT, LIVE, MEAN, OFFLINE, PULSE, ROLES, Role
from rttraq.joint.tracker import JointTracker

_EXAMPLE_S = 80
_BATCH = 4
_SETTLE_S = 20
_BLUR = 0.36  # tuned: the width of the true rate as a target, over the role's tolerance
_LEVELS = 24  # steps to 1 in a feature that is kept as a byte
# Each role's share of the recordings and of the epochs. Breathing is learnt much sooner than the pulses.
_EFFORT = {"breath": (0.2, 0.6), "pulse": (0.72, 0.9), "faint": (1.0, 1.0)}
_LATE_START_EVERY = 5  # batches; so that a network also copes with an empty memory in the middle of a stream


@dataclass(frozen=True)
class Examples:
    """For one role. All have recordings on the first axis, and seconds on the second.

    Attributes:
        features: As bytes.
        intact: How far each second's samples count.
        bpm: The true rate for each mode on the last axis, NaN where the source is absent.
    """

    features: Tensor
    intact: Tensor
    bpm: Tensor

    def beliefs(self, model: RateModel, chosen: Tensor, start_s: int = 0, bfloat16: bool = False) -> Tensor:
        """Shape ``(recordings, seconds, modes, states)``."""
        device = model.steps.device
        features = self.features[chosen, start_s:].to(device, torch.bfloat16 if bfloat16 else torch.float32) / _LEVELS
        with torch.autocast(device.type, torch.bfloat16, bfloat16):
            intact = self.intact[chosen, start_s:].to(device)
            logits = model.network(features, intact, model.network.initial_state(len(chosen)))[0]
        prior = model.prior.expand(len(chosen), -1)
        beliefs = [
            model.smooth(undelayed(rows)) if mode == OFFLINE else model.filter(rows, prior, mode)
            for mode, rows in enumerate(logits)
        ]
        return torch.stack(beliefs, 2)

    @torch.no_grad()
    def error_bpm(self, model: RateModel) -> float:
        batches = torch.arange(len(self.bpm)).split(_BATCH)
        found = torch.cat([model.estimate(self.beliefs(model, chosen)[:, :, LIVE])[0].cpu() for chosen in batches])
        return float((found - self.bpm[..., LIVE])[:, _SETTLE_S:].abs().nanmean())


def cross_entropy(role: Role, beliefs: Tensor, bpm: Tensor) -> Tensor:
    """Of the true rate, or of absence. Minimising it makes confidence a probability."""
    bpm = bpm[..., None].clamp(role.low_bpm, role.high_bpm)
    near = torch.exp(-((role.grid(bpm) - bpm) / (_BLUR * role.tolerance_bpm)).square().clamp(max=30)).nan_to_num(0)
    target = torch.cat([near / (near.sum(-1, keepdim=True) + 1e-6), bpm.isnan()], -1)
    return -(target * (beliefs + 1e-7).log()).sum(-1).mean()


class _Fit(LightningModule):
    def __init__(self, model: RateModel, examples: Examples, steps: int, learning_rate: float, bfloat16: bool) -> None:
        super().__init__()
        self.model, self.examples, self.steps = model, examples, steps
        self.learning_rate, self.halved = learning_rate, bfloat16

    def training_step(self, chosen: Tensor, number: int) -> Tensor:
        chosen, start_s = chosen.cpu(), _SETTLE_S * (number % _LATE_START_EVERY == 0)
        beliefs = self.examples.beliefs(self.model, chosen, start_s, self.halved)
        return cross_entropy(self.model.role, beliefs, self.examples.bpm[chosen, start_s:].to(beliefs))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        matrices = list(self.model.network.parameters())
        groups: list[dict[str, Any]] = [
            {"params": matrices},
            {"params": [self.model.steps, self.model.rare], "weight_decay": 0},
        ]
        optimizer = torch.optim.AdamW(groups, weight_decay=0.05, foreach=True)
        peaks = [self.learning_rate, 4 * self.learning_rate]
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, peaks, self.steps + 20, pct_start=0.1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train(
    *,
    count: int,
    epochs: int,
    learning_rate: float,
    spectrum: str,
    seed: int,
    device: torch.device,
    progress: Progress,
    keep: Sequence[str] = (),
) -> tuple[Models, dict[str, dict[str, float]]]:
    """Fit new models on up to ``count`` recordings each. The roles in ``keep`` get the shipped ones instead.

    Returns:
        The models, and each role's mean error in bpm ``before`` and ``after``, on unseen recordings.
    """
    names = [role.name for role in ROLES]
    if spectrum not in list(SPECTRA):
        raise InputError(f"spectrum is {spectrum!r}. Choose from: {', '.join(SPECTRA)}.")
    if not isinstance(keep, list | tuple) or not all(name in names for name in keep) or len(set(keep)) == len(names):
        raise InputError(f"keep is {keep!r}. Give a list of one or two of: {', '.join(names)}.")
    if keep and spectrum != "stft":
        raise InputError(f"The shipped models read the STFT, so none can be kept with spectrum={spectrum}.")
    models, errors, roles = new_models(spectrum, seed), {}, [role for role in ROLES if role.name not in keep]
    for name in keep:
        models.roles[name] = load_models().of(name)
    for number, role in enumerate(roles):
        model, (recordings, rounds) = models.of(role.name), _EFFORT[role.name]
        size = max(1, round(recordings * count))

        def report(share: float, number: int = number) -> None:
            progress((number + share) / len(roles))

        unseen = make_examples(models, role, max(_BATCH, size // 20), (seed, 1), lambda share: None)
        known = make_examples(models, role, size, (seed, 0), lambda share: report(share / 3))
        before = unseen.error_bpm(model)
        passes = max(1, round(rounds * epochs))
        fit(model, known, passes, learning_rate, seed, device, lambda share: report((1 + 2 * share) / 3))
        errors[role.name] = {"before": round(before, 2), "after": round(unseen.error_bpm(model), 2)}
        del known
    return models, errors


def fit(
    model: RateModel,
    examples: Examples,
    epochs: int,
    learning_rate: float,
    seed: int,
    device: torch.device,
    progress: Progress,
) -> None:
    """Train one role's model in place. It ends on the CPU."""
    # Half the time where the processor has instructions for it, and many times as long where it has not.
    on_cuda = device.type == "cuda"
    bfloat16 = torch.cuda.is_bf16_supported() if on_cuda else torch.backends.cpu.get_cpu_capability() == "AVX512"
    make = partial(_Fit, model, examples, learning_rate=learning_rate, bfloat16=bfloat16)
    run_epochs(make, len(examples.bpm), _BATCH, epochs, seed, device, progress)


@torch.no_grad()
def make_examples(models: Models, role: Role, count: int, seed: tuple[int, int], progress: Progress) -> Examples:
    """Draw recordings, and compute a role's features.

    The faint pulse is taught beside the strong one as ``models`` track it, errors and all, since that is what it gets.
    """
    source, pulse = ROLES.index(role), models.of(PULSE.name)
    features = torch.empty(count, _EXAMPLE_S, role.rates, role.features, dtype=torch.int8)
    intact, bpm = torch.empty(count, _EXAMPLE_S), torch.empty(count, _EXAMPLE_S, role.modes)
    bands = {each.name: (each.low_bpm, each.high_bpm) for each in ROLES}
    tracker_at = cache(lambda fs: JointTracker(fs, bands, models=models))
    for number in range(count):
        example = draw_example(role, _EXAMPLE_S, np.random.default_rng([*seed, source, number]))
        tracker, strong = tracker_at(example.fs), None
        state = tracker.initial_state(1, len(example.signal) - example.motion, example.motion)
        scene = tracker.observe(torch.from_numpy(example.signal)[None], state)[0]
        assert scene is not None
        if role is FAINT:
            shown = tracker.features(PULSE, scene, None, state)[0]
            logits = pulse.network(shown, scene.intact, pulse.network.initial_state(1))
            strong = pulse.estimate(pulse.filter(logits[0][LIVE], pulse.prior[None]))
        features[number] = (tracker.features(role, scene, strong, state)[0][0] * _LEVELS).round_().clamp_(-127, 127)
        intact[number], bpm[number] = scene.intact[0], torch.from_numpy(example.bpm[source])[:, None]
        bpm[number, :, MEAN:] = torch.from_numpy(example.mean_pulse_bpm)[:, None]
        progress((number + 1) / count)
    return Examples(features, intact, bpm)
