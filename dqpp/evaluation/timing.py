"""The seconds that a method takes, without the work around it or what only a first call does."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, TypeVar

import torch

from dqpp.config import Settings
from dqpp.separator import Estimate, Problem, Progress, Separator
from dqpp.validation.given import usable_device

Value = TypeVar("Value")

_WARM: set[str] = set()


class Stopwatch:
    """Times the method that a command's ``settings`` describe."""

    def __init__(self, settings: Settings) -> None:
        self.seconds, self.device = 0.0, settings["device"]
        self.method = repr([settings.get(key) for key in ("method", "tracker", "causal", "device")])

    def time(self, work: Callable[[], Value]) -> Value:
        """A method's first call in this process, or one that imports something, is made again to be timed."""
        modules, started = len(sys.modules), self._now()
        value = work()
        if self.method not in _WARM or len(sys.modules) > modules:
            _WARM.add(self.method)
            started = self._now()
            work()
        self.seconds += self._now() - started
        return value

    def _now(self) -> float:
        if torch.accelerator.is_available() and usable_device(self.device).type != "cpu":
            torch.accelerator.synchronize(self.device)  # a GPU's calls return before their work is done
        return perf_counter()


@dataclass(frozen=True)
class Timed:
    """A separator under a stopwatch, so that the tracking which `separate` does before it is not counted."""

    separator: Separator
    stopwatch: Stopwatch

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        return self.stopwatch.time(lambda: self.separator(problem, progress))

    def __getattr__(self, declared: str) -> Any:
        return getattr(self.separator, declared)
