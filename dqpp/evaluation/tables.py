"""A benchmark's rows as tables for a paper, in Markdown, LaTeX and HTML."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd
import torch

from dqpp.evaluation import metrics
from dqpp.evaluation.trials import Kind
from dqpp.report import html
from dqpp.validation.notices import counted

_KEYS = ("case", "source", "method", "seconds", "seed")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}", **{sign: f"\\{sign}" for sign in "&%$#_{}"}}


class Best(str):
    """A cell that is set in bold."""


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first ``names`` columns are no numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            plain = [re.sub(r"[\\`*|<>\[\]&$~]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(cell.split())) for cell in cells]
            marked = (
                f"**{text}**" if isinstance(cell, Best) else text for cell, text in zip(cells, plain, strict=True)
            )
            return f"| {' | '.join(marked)} |"

        rule = "|" + "---|" * self.names + "--:|" * (len(self.header) - self.names)
        return "\n".join([f"{self.title}\n", line(self.header), rule, *map(line, self.rows)]) + "\n"

    def latex(self) -> str:
        def plain(cell: str) -> str:
            text = "".join(_LATEX.get(letter, letter) for letter in " ".join(cell.split()))
            return rf"\textbf{{{text}}}" if isinstance(cell, Best) else text

        head, *body = (" & ".join(map(plain, cells)) + r" \\" for cells in (self.header, *self.rows))
        columns = "l" * self.names + "r" * (len(self.header) - self.names)
        lines = [r"\begin{table}", rf"\caption{{{plain(self.title)}}}", rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
        return "\n".join([*lines, head, r"\hline", *body, r"\hline", r"\end{tabular}", r"\end{table}"]) + "\n"

    def html(self) -> html.Markup:
        rows = [[html.tag("b", cell) if isinstance(cell, Best) else cell for cell in row] for row in self.rows]
        return html.tag("section", html.tag("p", self.title, class_="caption"), html.table(self.header, rows))


def tables(results: pd.DataFrame, kind: Kind) -> list[Table]:
    """A row for each method, and a row for each source of each case."""
    seeds = results.seed.nunique()
    spread = f" Mean ± standard deviation over {seeds} seeds." if seeds > 1 else ""
    return [_by_method(results, kind, spread), _by_case(results, kind, spread)]


def _by_method(results: pd.DataFrame, kind: Kind, spread: str) -> Table:
    name, groups = html.label(kind.main), dict(list(results.groupby("method", sort=False)))

    def column(figure: Callable[[pd.DataFrame], float], form: str, higher: bool | None) -> list[str]:
        values = [pd.Series([figure(rows) for _, rows in own.groupby("seed")]) for own in groups.values()]
        return _cells(values, form, higher)

    def mean_of(key: str, source: str | None) -> Callable[[pd.DataFrame], float]:
        return lambda rows: (rows if source is None else rows[rows.source == source])[key].mean()

    columns, sources = {}, list(results.source.unique())
    if "sdr_db" in results:
        columns[f"mean {name}"] = column(mean_of("sdr_db", None), ".1f", True)
        columns["paper's average (dB)"] = column(
            lambda rows: metrics.paper_average_db(_tensor(rows.sdr_db)), ".1f", True
        )
        columns["MSE, geometric mean"] = column(lambda rows: metrics.paper_average_mse(_tensor(rows.mse)), ".1e", False)
    for source in sources:
        columns[f"{source} {name}"] = column(mean_of(kind.main, source), kind.form, kind.higher_is_better)
    faintest = "fetal" if "fetal" in sources else sources[-1]
    for key in (key for key in results if key not in (*_KEYS, kind.main, "mse")):
        columns[f"{faintest} {html.label(str(key))}"] = column(mean_of(str(key), faintest), ".2f", None)
    runs = [own.drop_duplicates(["case", "seed"]) for own in groups.values()]
    columns["seconds a case"] = [f"{own.seconds.mean():.2f}" for own in runs]
    if len({len(own) for own in runs}) > 1:
        columns["runs that finished"] = [str(len(own)) for own in runs]
    rows = [list(row) for row in zip(map(str, groups), *columns.values(), strict=True)]
    return Table(f"By method, over {counted(results.case.nunique(), 'case')}.{spread}", ["method", *columns], rows, 1)


def _by_case(results: pd.DataFrame, kind: Kind, spread: str) -> Table:
    methods, rows = list(results.method.unique()), []
    for (case, source), own in results.groupby(["case", "source"], sort=False):
        values = [own[own.method == method][kind.main] for method in methods]
        rows.append([str(case), str(source), *_cells(values, kind.form, kind.higher_is_better)])
    return Table(f"By case and source: {html.label(kind.main)}.{spread}", ["case", "source", *methods], rows, 2)


def _cells(values: Sequence[pd.Series], form: str, higher: bool | None) -> list[str]:
    """Each one's mean over seeds, and its spread if it has any. The best is marked if there is a better and a worse."""
    means = [float(own.mean()) for own in values]
    known = [mean for mean in means if not math.isnan(mean)]
    best = (max if higher else min)(known) if higher is not None and len(known) > 1 else None
    cells = []
    for own, mean in zip(values, means, strict=True):
        text = "" if math.isnan(mean) else f"{mean:{form}}" + (f" ± {own.std():{form}}" if own.count() > 1 else "")
        cells.append(Best(text) if mean == best else text)
    return cells


def _tensor(values: pd.Series) -> torch.Tensor:
    return torch.tensor(values.to_numpy())
