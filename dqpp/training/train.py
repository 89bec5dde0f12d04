"""Fit the joint tracker's models, one role after another, through its own steering, filter and smoother."""

import hashlib
import math
import multiprocessing
import pickle
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from dqpp import __version__
from dqpp.errors import InputError
from dqpp.separator import Progress
from dqpp.tracking import load_models
from dqpp.training.examples import FOCUS, LIFELIKE, Example, draw_examples, new_models
from dqpp.training.fitting import BATCH, calibrate, error_bpm, fit
from dqpp.weights import seeded
from rttraq.joint.models import Models
from rttraq.joint.periodograms import SPECTRA
from rttraq.joint.roles import ROLES, Role
from synth.population.cohorts import Focus
from synth.population.ranges import RANGES

_ASIDE_S = 180
_ASIDE_SHARE, _REHEARSED_SHARE = 0.1, 0.15
_MOST_ASIDE = 480
_ROUND, _POOL = 120, 3000  # recordings that are drawn at a time, and that are kept
# Each role's share of the recordings and of the epochs, and a recording's length in seconds. Breathing is learnt much
# sooner than the pulses, and the strong pulse's recordings cost less to draw than to learn from.
_EFFORT = {"breath": (0.2, 0.5, 120), "pulse": (0.85, 0.5, 120), "faint": (1.1, 1.2, 80)}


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
    start: Path | None = None,
) -> tuple[Models, dict[str, dict[str, float]]]:
    """Fit new models on up to ``count`` recordings each. The roles in ``keep`` get the shipped ones instead.

    With a file of weights as ``start``, the networks go on from those.

    Returns:
        The models, and each role's mean error in bpm ``before`` and ``after``, on recordings that were set aside.
    """
    names = [role.name for role in ROLES]
    if spectrum not in list(SPECTRA):
        raise InputError(f"spectrum is {spectrum!r}. Choose from: {', '.join(SPECTRA)}.")
    if not isinstance(keep, list | tuple) or not all(name in names for name in keep) or len(set(keep)) == len(names):
        raise InputError(f"keep is {keep!r}. Give a list of one or two of: {', '.join(names)}.")
    if keep and spectrum != "stft":
        raise InputError(f"The shipped models read the STFT, so none can be kept with spectrum={spectrum}.")
    earlier = load_models(start) if start else None
    roles, errors = [role for role in ROLES if role.name not in keep], {}
    if earlier and earlier.spectrum != spectrum:
        raise InputError(f"{start} was fitted on another spectrum. Add spectrum={earlier.spectrum}.")
    with seeded(seed):
        models = new_models(spectrum, earlier)
    for name in keep:
        models.roles[name] = load_models().of(name)
    with _worker(own_process=count > _ROUND // 2) as worker:
        for number, role in enumerate(roles):
            drawn, passes, _ = _EFFORT[role.name]
            school = _School(models, role, max(1, round(drawn * count)), passes * epochs, seed, worker)
            untrained = deepcopy(model := models.of(role.name))

            def report(share: float, number: int = number) -> None:
                progress((number + share) / len(roles))

            fit(model, school.batches(report), sum(school.steps), learning_rate, device)
            aside = school.set_aside()
            errors[role.name] = {"before": error_bpm(untrained, aside), "after": error_bpm(model, aside)}
            calibrate(model, aside, sum(school.steps), seed, device)
    words = f"recordings={count} epochs={epochs} learning_rate={learning_rate} spectrum={spectrum} seed={seed}"
    recipe = {
        "command": f"dqpp train {words} keep=[{','.join(keep)}] start={start.name if start else 'null'}",
        "start_sha256": start and hashlib.sha256(start.read_bytes()).hexdigest(),
        "versions": {"dqpp": __version__, "torch": torch.__version__, "numpy": np.__version__},
        "ranges": {name: asdict(span) for name, span in RANGES.items()},
    }
    models.recipe = {name: load_models().recipe.get(name) for name in keep}
    models.recipe |= {
        name: recipe | {"focus": asdict(FOCUS[name]), "unseen_error_bpm": errors[name]} for name in errors
    }
    return models, errors


class _School:
    """Supplies one role with recordings. A worker tracks the next round's while the last ones are learnt from."""

    def __init__(self, models: Models, role: Role, count: int, epochs: float, seed: int, worker: Executor) -> None:
        self.models, self.role, self.seed, self.worker, self.count = models, role, seed, worker, count
        self.rounds = [min(_ROUND, count - done) for done in range(0, count, _ROUND)]
        self.steps = [math.ceil(size * epochs / BATCH) for size in self.rounds]

    def batches(self, progress: Progress) -> Iterator[list[Example]]:
        pool, rng = deque[Example](maxlen=_POOL), np.random.default_rng(self.seed)
        drawn = self._order(0)
        for number, steps in enumerate(self.steps):
            for example in _received(drawn):
                pool += (
                    [example] if example.rehearsed is None else [example, example._replace(features=example.rehearsed)]
                )
            if number + 1 < len(self.rounds):
                drawn = self._order(number + 1)
            weights = np.array([example.weight for example in pool])
            for step, places in enumerate(rng.choice(len(pool), (steps, BATCH), p=weights / weights.sum())):
                progress((number + step / steps) / len(self.rounds))
                yield [pool[place] for place in places]

    def set_aside(self) -> list[Example]:
        """Longer recordings that no training has seen. The worker draws half of them."""
        half = max(2, round(min(_ASIDE_SHARE * self.count, _MOST_ASIDE) / 2))
        drawn = self.worker.submit(_run, pickle.dumps(self._work(LIFELIKE, half, _ASIDE_S, (1, 0), 1)))
        return self._work(LIFELIKE, half, _ASIDE_S, (1, 1), 1)() + _received(drawn)

    def _order(self, number: int) -> "Future[bytes]":
        work = self._work(FOCUS, self.rounds[number], _EFFORT[self.role.name][2], (0, number), _REHEARSED_SHARE)
        return self.worker.submit(_run, pickle.dumps(work))

    def _work(
        self, focus: Mapping[str, Focus], count: int, duration_s: int, key: tuple[int, int], rehearse: float
    ) -> Callable[[], list[Example]]:
        name, models = self.role.name, deepcopy(self.models).cpu().requires_grad_(False)
        return partial(draw_examples, models, name, focus[name], count, duration_s, (self.seed, *key), rehearse)


# As bytes, since torch would pass each tensor through shared memory, of which containers have little.
def _run(work: bytes) -> bytes:
    return pickle.dumps(pickle.loads(work)())


def _received(drawn: "Future[bytes]") -> list[Example]:
    examples: list[Example] = pickle.loads(drawn.result())
    return examples


def _one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")


@contextmanager
def _worker(own_process: bool) -> Iterator[Executor]:
    """One core draws and one learns: the operations of both are too small to share. A cluster's job may not fork."""
    usual = torch.get_num_threads()
    pool: Executor = ThreadPoolExecutor(1)
    if own_process and not multiprocessing.current_process().daemon:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _one_thread)
    try:
        torch.set_num_threads(1)
        with pool, threadpool_limits(1, "blas"):
            yield pool
    finally:
        torch.set_num_threads(usual)
