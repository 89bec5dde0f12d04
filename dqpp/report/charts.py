"""What a figure shows, apart from how it is drawn: ``page`` draws it in a browser, and ``paper`` in a file."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from dqpp.recording import Floats

INK, GREY = "#222222", "#777777"
TIME = "time from the start (s)"
RANGE_DB = 55.0
_COLOURS = ("#009e73", "#0072b2", "#d55e00", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's, for colour blindness
_USUAL = {"respiration": _COLOURS[0], "maternal": _COLOURS[1], "pulse": _COLOURS[1], "fetal": _COLOURS[2]}


@dataclass(frozen=True)
class Line:
    """Values over a rising ``x``. NaN breaks the line. ``spread`` shades that far to both sides.

    The style ``shade`` draws nothing else, and ``marks`` are larger than ``dots``.
    """

    name: str
    x: Floats
    y: Floats
    colour: str = INK
    style: Literal["solid", "dashed", "dots", "marks", "shade"] = "solid"
    spread: Floats | None = None

    @classmethod
    def of_dots(cls, name: str, x: Floats, y: Floats, colour: str, style: Literal["dots", "marks"] = "dots") -> "Line":
        """From points in any order."""
        order = x.argsort(kind="stable")
        return cls(name, x[order], y[order], colour, style)


@dataclass(frozen=True)
class Image:
    """Levels from ``-RANGE_DB`` to 0 with shape ``(y, x)``, and their left, right, lower and upper edge."""

    level_db: Floats
    extent: tuple[float, float, float, float]


@dataclass(frozen=True)
class Panel:
    """One pair of axes."""

    y_label: str
    lines: Sequence[Line] = ()
    image: Image | None = None
    title: str = ""
    y_range: tuple[float, float] | None = None
    height: float = 1.0  # relative to the usual
    levels: Mapping[str, float] = field(default_factory=dict)  # horizontal lines, by their labels
    y_names: Sequence[str] = ()  # what to call 0, 1, ... on the y axis, in place of numbers
    ruled: Sequence[float] = ()  # on a cardiotocogram's paper, with x in minutes and the rates between these two shaded

    @property
    def legend(self) -> list[Line]:
        """The lines to name: none where the title says it all."""
        named = [line for line in self.lines if line.name]
        return [] if [line.name for line in named] == [self.title] else named


@dataclass(frozen=True)
class Chart:
    """Panels one below the other on one x axis."""

    name: str  # of its file, and its key in `dqpp.figures`
    title: str
    caption: str
    x_label: str
    panels: Sequence[Panel]
    x_range: tuple[float, float] | None = None  # what is shown at first, if not all
    half_width: bool = False  # two such charts fit side by side
    # One or two lead a page, by default the first, and one that is folded shows on a click.
    place: Literal["lead", "body", "folded"] = "body"
    finding: str = ""  # what it shows, as a sentence. If the chart leads a page, so does this.


def padded(values: Floats, margin: float = 0.05) -> tuple[float, float]:
    """An axis's range that holds the values, with a share of their span to spare."""
    spare = margin * (float(values.max() - values.min()) or 10)
    return float(values.min()) - spare, float(values.max()) + spare


def colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each source, the same in every chart."""
    names = list(names)
    taken = [_USUAL.get(name) for name in names]
    spare = itertools.cycle([colour for colour in _COLOURS if colour not in taken])
    return {name: _USUAL.get(name) or next(spare) for name in names}
