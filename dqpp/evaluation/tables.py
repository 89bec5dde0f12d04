"""A benchmark's rows as tables for a paper, in Markdown, LaTeX and HTML, under the names that a paper uses."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
import torch

from dqpp.evaluation import metrics
from dqpp.evaluation.latex import Best, latex_table
from dqpp.evaluation.trials import Kind
from dqpp.report import html

_KEYS = ("case", "source", "method", "seconds", "seed", "outdated", "place")
_METHODS = {
    "anc_comb": "ANC and comb",
    "anc_comb_paper": "ANC and comb (as published)",
    "anc_fusion": "ANC and fusion",
    "anc_fusion_paper": "ANC and fusion (as published)",
    "constant": "Constant 140 bpm",
    "dqpp": "DQPP (pre-trained)",
    "dqpp_paper": "DQPP (as published)",
    "harmonic": "Joint harmonic fit",
    "joint": "Joint tracker",
    "masking": "Spectral masking",
    "repet_extended": "REPET extended",
    "rttraq": "RT-TRAQ",
    "rttraq_preprocessed": "RT-TRAQ (preprocessed)",
    "stft_preprocessed": "STFT (preprocessed)",
    "vold_kalman": "Vold-Kalman",
    "vold_kalman_refined": "Vold-Kalman (refined)",
    **{name: name.upper() for name in ("dpt", "emd", "nmf", "repet", "stft", "vmd")},
}
_NOTES = {
    "dqpp_paper": "DQPP (as published) is dqpp_paper, the published method of Saffarpour et al.",
    "dqpp": "DQPP (pre-trained) is dqpp, which is not the published method: networks correct the joint harmonic fit.",
}
_PLACES = {"fetal": 0, "respiration": 2}
_GROUPS = re.compile(r"(?<= )\+*(method|tracker|light|mixture\.sources|mixture)\.")


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first ``names`` columns are no numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int
    label: str = "tab:dqpp"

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
        return latex_table(self.label, self.title, self.header, self.rows, self.names)

    def html(self) -> html.Markup:
        rows = [[html.tag("b", cell) if isinstance(cell, Best) else cell for cell in row] for row in self.rows]
        return html.tag("section", html.tag("p", self.title, class_="caption"), html.table(self.header, rows))


def tables(results: pd.DataFrame, kind: Kind, cases: str, notes: Sequence[str]) -> list[Table]:
    """A row for each method, and a row for each source of each case. The captions name the ``cases``."""
    seeds = results.seed.nunique()
    remarks = ["The best is in bold.", *notes]
    if seeds > 1:
        remarks.insert(0, f"Mean ± standard deviation over {seeds} seeds.")
    first = " ".join([f"Means by method, over {cases}.", kind.legend, *remarks])
    name = html.label(kind.main)
    second = " ".join([f"{name[0].upper()}{name[1:]} by source and case, over {cases}.", *remarks])
    return [_by_method(results, kind, first), _by_case(results, kind, second)]


def _by_method(results: pd.DataFrame, kind: Kind, title: str) -> Table:
    name, groups = html.label(kind.main), dict(list(results.groupby("method", sort=False)))

    def column(figure: Callable[[pd.DataFrame], float], form: str, higher: bool | None) -> list[str]:
        values = [pd.Series([figure(rows) for _, rows in group.groupby("seed")]) for group in groups.values()]
        return _cells(values, form, higher)

    def mean_of(key: str, source: str | None) -> Callable[[pd.DataFrame], float]:
        return lambda rows: (rows if source is None else rows[rows.source == source])[key].mean()

    columns, sources = {}, fetus_first(results.source)
    for source in sources:
        columns[f"{source} {name}"] = column(mean_of(kind.main, source), kind.form, kind.higher_is_better)
    if "sdr_db" in results:
        columns[f"mean {name}"] = column(mean_of("sdr_db", None), ".1f", True)
        linear = column(lambda rows: metrics.paper_average_db(_tensor(rows.sdr_db)), ".1f", True)
        columns[f"linear mean {name}"] = linear
        columns["geometric mean MSE"] = column(lambda rows: metrics.paper_average_mse(_tensor(rows.mse)), ".1e", False)
    for key in (key for key in results if key not in (*_KEYS, kind.main, "mse")):
        columns[f"{sources[0]} {html.label(str(key))}"] = column(mean_of(str(key), sources[0]), ".2f", None)
    runs = [group.drop_duplicates(["case", "seed"]) for group in groups.values()]
    columns["seconds a case"] = [f"{group.seconds.mean():.3f}" for group in runs]
    if len({len(group) for group in runs}) > 1:
        columns["runs that finished"] = [str(len(group)) for group in runs]
    rows = [list(row) for row in zip(map(str, groups), *columns.values(), strict=True)]
    return Table(title, ["method", *columns], rows, 1, f"tab:dqpp-{kind.main.replace('_', '-')}-by-method")


def _by_case(results: pd.DataFrame, kind: Kind, title: str) -> Table:
    methods, rows = list(results.method.unique()), []
    for source in fetus_first(results.source):
        for case, runs in results[results.source == source].groupby("case", sort=False):
            values = [runs[runs.method == method][kind.main] for method in methods]
            rows.append([source, str(case), *_cells(values, kind.form, kind.higher_is_better)])
    return Table(title, ["source", "case", *methods], rows, 2, f"tab:dqpp-{kind.main.replace('_', '-')}-by-case")


def _cells(values: Sequence[pd.Series], form: str, higher: bool | None) -> list[str]:
    """Each one's mean over seeds, and its spread if it has any. The best is marked if there is a better and a worse."""
    means = [float(scores.mean()) for scores in values]
    known = [mean for mean in means if not math.isnan(mean)]
    best = (max if higher else min)(known) if higher is not None and len(known) > 1 else None
    cells = []
    for scores, mean in zip(values, means, strict=True):
        text = (
            "" if math.isnan(mean) else f"{mean:z{form}}" + (f" ± {scores.std():{form}}" if scores.count() > 1 else "")
        )
        cells.append(Best(text) if best is not None and f"{mean:{form}}" == f"{best:{form}}" else text)
    return cells


def _tensor(values: pd.Series) -> torch.Tensor:
    return torch.tensor(values.to_numpy())


def method_titles(entries: Iterable[str]) -> dict[str, str]:
    """For each entry of ``methods``, as in "Spectral masking, window_s=4". A user's own method keeps its name."""
    words = {entry: _GROUPS.sub("", entry).split() for entry in entries}
    return _if_distinct({entry: ", ".join([_METHODS.get(name, name), *keys]) for entry, (name, *keys) in words.items()})


def case_titles(entries: Iterable[str]) -> dict[str, str]:
    """For each case, its name, and a generated one's keys without their groups."""
    return _if_distinct({entry: _GROUPS.sub("", entry) for entry in entries})


def method_notes(entries: Iterable[str]) -> list[str]:
    """Sentences for a caption, on methods that a reader could mistake for each other."""
    names = {entry.split()[0] for entry in entries}
    return [note for name, note in _NOTES.items() if name in names]


def fetus_first(sources: Iterable[str]) -> list[str]:
    """Each once, and breathing last. Others go from last to first, as a case lists them from strong to faint."""
    return sorted(reversed(dict.fromkeys(sources)), key=lambda name: _PLACES.get(name.casefold(), 1))


def _if_distinct(titles: Mapping[str, str]) -> dict[str, str]:
    """An entry that would share its title stays as it was written."""
    taken = list(titles.values())
    return {entry: title if taken.count(title) == 1 else entry for entry, title in titles.items()}
