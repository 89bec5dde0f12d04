"""Progress in named stages. To whoever gives or gets it, it stays a function of the finished share."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

Progress = Callable[[float], None]
"""Takes the finished share of the work, from 0 to 1."""


@dataclass(frozen=True)
class Stage:
    """A `Progress` that spans a part of the whole work. It tells ``show`` the share of the whole, and which it is."""

    show: Callable[[float, "Stage"], None]
    name: str = ""
    start: float = 0.0
    end: float = 1.0

    def __call__(self, share: float) -> None:
        self.show(self.of_whole(share), self)

    def of_whole(self, share: float) -> float:
        return self.end if share >= 1 else self.start + share * (self.end - self.start)


def stages(progress: Progress | None, **weights: float) -> list[Stage]:
    """Divide ``progress`` among stages, in order and in proportion to their weights: the time that each should take.

    A bar shows a stage's name from its first call on, so call it with 0 where it starts. Stages may be divided again.

    Example:
        >>> tracking, separating = stages(print, tracking=1, separating=3)
        >>> separating(0.5)
        0.625
    """
    whole = progress if isinstance(progress, Stage) else Stage(lambda share, _: progress(share) if progress else None)
    sums = [0, *accumulate(weights.values())]
    spans = pairwise(whole.of_whole(done / sums[-1]) for done in sums)
    return [Stage(whole.show, name.replace("_", " "), *span) for name, span in zip(weights, spans, strict=True)]
