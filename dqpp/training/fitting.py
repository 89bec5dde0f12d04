"""Fit one role's network and transitions to examples, and then calibrate it on others."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dqpp.training.examples import LEVELS, Example
from dqpp.training.steps import optimise
from rttraq.joint.calibration import cues_of, initial_memory
from rttraq.joint.hmm import RateModel
from rttraq.joint.roles import FAINT, LIVE, OFFLINE, Role

BATCH = 4

_SETTLE_S = 20
_BLUR = 0.3  # tuned: the width of the true rate as a target, over the role's tolerance
_LATE_START_EVERY = 6  # batches; so that a network also copes with an empty memory in the middle of a stream
# Tuned: by role, the weights in the loss of each second's own answer and of the transitions' likelihood.
_LOSS_WEIGHTS = {"breath": (0.2, 3.0), "pulse": (0.05, 3.0), "faint": (0.2, 0.9)}
_AT_ONCE_GAIN = 3.0
_DECAY = 0.05
_CALIBRATION_ROWS, _CALIBRATION_STEPS, _CALIBRATION_RATE = 192, 2000, 0.01
_FETUS_PRIOR = 0.1  # the share of seconds with a fetus that its confidence assumes: a false one is the worse fault


def cross_entropy(role: Role, beliefs: Tensor, bpm: Tensor) -> Tensor:
    """Of the true rate, or of absence. Minimising it makes confidence a probability."""
    bpm = bpm[..., None].clamp(role.low_bpm, role.high_bpm)
    near = torch.exp(-((role.grid(bpm) - bpm) / (_BLUR * role.tolerance_bpm)).square().clamp(max=30)).nan_to_num(0)
    target = torch.cat([near / (near.sum(-1, keepdim=True) + 1e-6), bpm.isnan()], -1)
    return -(target * (beliefs + 1e-7).log()).sum(-1).mean()


def fit(
    model: RateModel, batches: Iterable[list[Example]], steps: int, learning_rate: float, device: torch.device
) -> None:
    """Train the network and the transitions in place, through the filter and the smoother. They end on the CPU."""
    at_once_weight, rare_weight = _LOSS_WEIGHTS[model.role.name]

    def loss(batch: list[Example], step: int) -> Tensor:
        start_s = _SETTLE_S * (step % _LATE_START_EVERY == 0)
        logits, bpm = _logits(model, batch, start_s), torch.stack([example.bpm for example in batch], 1)
        bpm = bpm[..., start_s:].to(logits)
        # The filter adds up slight evidence, and so teaches little about each second. This asks each for an answer.
        at_once = (F.pad(_AT_ONCE_GAIN * logits[LIVE], (0, 1)) + model.prior.log()).softmax(-1)
        # True rates all but never jump, vanish or appear. Without that likelihood of the transitions, the filter
        # learns to forget, since a network that remembers 15 s is nearly as good over a short recording.
        return (
            cross_entropy(model.role, model.infer(logits), bpm)
            + at_once_weight * cross_entropy(model.role, at_once, bpm[LIVE])
            + rare_weight * F.softplus(model.rare).mean()
        )

    network = model.network
    hidden = [layer.weight for layer in (network.enter, network.mix, network.context, *network.ridges)]
    optimise(model, loss, batches, steps, learning_rate, device, hidden=hidden, decay=_DECAY)
    model.cpu()


def calibrate(model: RateModel, examples: Sequence[Example], steps: int, seed: int, device: torch.device) -> None:
    """Fit each mode's `Calibration` in place, on recordings that the rest of the model has not seen."""
    role, steps, generator = model.role, min(steps, _CALIBRATION_STEPS), torch.Generator().manual_seed(seed)
    for mode, calibration in enumerate(model.calibrations):
        beliefs, cues, bpm = (torch.cat(column) for column in zip(*_seconds(model, examples, mode), strict=True))

        def loss(rows: Tensor, _: int, module: nn.Module = calibration, known: Any = (beliefs, cues, bpm)) -> Tensor:
            beliefs, cues, bpm = (values[rows].to(device, torch.float32) for values in known)
            return cross_entropy(role, module(beliefs, cues), bpm)

        absent, weights = bpm.isnan(), torch.ones_like(bpm)
        if role is FAINT:
            weights = torch.where(absent, (1 - _FETUS_PRIOR) / absent.sum(), _FETUS_PRIOR / (~absent).sum())
        batches = torch.multinomial(weights, steps * _CALIBRATION_ROWS, True, generator=generator).view(steps, -1)
        optimise(calibration, loss, batches, steps, _CALIBRATION_RATE, device, decay=_DECAY)
    model.cpu()


@torch.no_grad()
def error_bpm(model: RateModel, examples: Sequence[Example]) -> float:
    """The live filter's mean error where the source is there."""
    errors = [
        model.estimate(model.infer(_logits(model, [example]))[LIVE, 0])[0] - example.bpm[LIVE] for example in examples
    ]
    return round(float(torch.stack(errors)[:, _SETTLE_S:].abs().nanmean().nan_to_num(0)), 2)


@torch.no_grad()
def _seconds(model: RateModel, examples: Sequence[Example], mode: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each recording, the beliefs, the cues and the truth of its intact seconds, as the tracker has them."""
    for example in examples:
        if mode == OFFLINE and example.rehearsed is not None:
            example = example._replace(features=example.rehearsed)
        beliefs = model.infer(logits := _logits(model, [example]))
        memory = None if mode == OFFLINE else initial_memory(model.role, 1)
        cues = cues_of(model.role, beliefs[mode], logits[mode], beliefs[LIVE if mode == OFFLINE else mode], memory)
        intact = example.intact > 0.5
        yield beliefs[mode, 0, intact], cues[0][0, intact].half(), example.bpm[mode, intact]


def _logits(model: RateModel, batch: Sequence[Example], start_s: int = 0) -> Tensor:
    """Shape ``(modes, recordings, seconds, rates)``."""
    device = model.steps.device
    # Half the time where the processor has instructions for it, and many times as long where it has not.
    supported = {"cuda": torch.cuda.is_bf16_supported, "cpu": torch.cpu._is_avx512_bf16_supported}
    halved = supported.get(device.type, bool)()
    features = torch.stack([example.features[start_s:] for example in batch]).to(
        device, torch.bfloat16 if halved else torch.float32
    )
    intact = torch.stack([example.intact[start_s:] for example in batch]).to(device)
    with torch.autocast(device.type, torch.bfloat16) if halved else nullcontext():
        heads = model.network(features.div_(LEVELS), intact, model.network.initial_state(len(batch)))[0]
    return model.by_mode(heads)
