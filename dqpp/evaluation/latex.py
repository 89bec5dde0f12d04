"""A table in LaTeX that needs no package, and is cut into parts that fit the page of a plain article."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

_LINE_LETTERS, _GAP_LETTERS, _HEAD_LETTERS = 80, 2, 12  # of \footnotesize in 345 pt
_PAGE_ROWS, _HEAD_ROWS = 50, 6
_SIGNS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_SIGNS |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}", **{sign: f"\\{sign}" for sign in "&%$#_{}"}}
_POWER = re.compile(r"e([+-]\d+)")
_RULE = r"\noalign{\smallskip}\hline\noalign{\smallskip}"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0307\u0308\u030a\u030b\u030c\u0327"


class Best(str):
    """A cell that is set in bold."""


def latex_table(label: str, caption: str, header: Sequence[str], rows: Sequence[Sequence[str]], names: int) -> str:
    """Floats with a caption and a label. The first ``names`` columns are no numbers, and every part repeats them."""
    heads = [textwrap.wrap(cell, _HEAD_LETTERS, break_long_words=False, break_on_hyphens=False) for cell in header]
    widths = [_GAP_LETTERS + max(map(_width, [*head, *cells])) for head, *cells in zip(heads, *rows, strict=True)]
    blocks = [[*range(names), names]]
    for column in range(names + 1, len(header)):
        if sum(widths[other] for other in blocks[-1]) + widths[column] > _LINE_LETTERS:
            blocks.append([*range(names)])
        blocks[-1].append(column)
    pages = [rows[start : start + _PAGE_ROWS - _HEAD_ROWS] for start in range(0, len(rows), _PAGE_ROWS - _HEAD_ROWS)]
    parts = [_tabular(heads, page, block, names) for page in pages for block in blocks]
    together, floats = _PAGE_ROWS // (len(pages[0]) + _HEAD_ROWS), []
    for start in range(0, len(parts), together):
        title = rf"\caption{{{_text(caption)}}}\label{{{label}}}"
        if start:
            title = rf"\caption{{Table~\ref{{{label}}}, continued.}}"
        body = "\n\\par\\medskip\n".join(parts[start : start + together])
        style = r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{4pt}"
        floats += [r"\begin{table*}[tp]", title, style, body, r"\end{table*}"]
    return "\n".join(floats) + "\n"


def _width(cell: str) -> float:
    """In digits. Capitals and bold are wider, and a power of ten is set out in full."""
    letters = len(cell) + 0.5 * sum(map(str.isupper, cell)) + 3 * len(_POWER.findall(cell))
    return letters * (1.15 if isinstance(cell, Best) else 1)


def _tabular(heads: Sequence[list[str]], rows: Sequence[Sequence[str]], columns: Sequence[int], names: int) -> str:
    sides = ["l" if column < names else "r" for column in columns]
    stacks = [r"\\".join(map(_text, heads[column])) for column in columns]
    head = [
        rf"\begin{{tabular}}[b]{{@{{}}{s}@{{}}}}{stack}\end{{tabular}}" for s, stack in zip(sides, stacks, strict=True)
    ]
    cells = [[(_text if column < names else _number)(row[column]) for column in columns] for row in rows]
    top, *body = (" & ".join(line) + r" \\" for line in (head, *cells))
    return "\n".join([rf"\begin{{tabular}}{{{''.join(sides)}}}", _RULE, top, _RULE, *body, _RULE, r"\end{tabular}"])


def _text(words: str) -> str:
    return "".join(map(_letter, unicodedata.normalize("NFC", " ".join(words.split()))))


def _letter(letter: str) -> str:
    """A letter that pdfLaTeX would stop at is given by its number."""
    is_latin = letter < "\u0180" and unicodedata.normalize("NFD", letter).rstrip(_ACCENTS).isascii()
    return _SIGNS.get(
        letter, letter if (is_latin and letter.isprintable()) or letter in "ßøØ" else f"U+{ord(letter):04X}"
    )


def _number(cell: str) -> str:
    text = _POWER.sub(lambda power: rf"\times10^{{{int(power[1])}}}", cell)
    text = text.replace("±", r"\pm").replace("inf", r"\infty")
    return rf"{{\boldmath${text}$}}" if isinstance(cell, Best) else f"${text}$" if text else "--"
