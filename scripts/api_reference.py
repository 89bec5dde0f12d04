"""Write docs/api/ from the docstrings of the public interface.

    python scripts/api_reference.py

tests/test_docs.py fails while those pages are out of date.
"""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parents[1] / "docs/api"
PAGES = {"dqpp": ["dqpp", "dqpp.result", "dqpp.separator"], "rttraq": ["rttraq", "rttraq.ecg"], "synth": ["synth"]}

_LISTS = ("Args", "Attributes", "Raises")
_SHOWN_SPECIALS = ("__call__",)
_WIDTH = 110


def page(name: str) -> str:
    """The Markdown of one package."""
    parts = [
        f"# `{name}`",
        "Made from the docstrings by `python scripts/api_reference.py`. Change those, not this page.",
    ]
    for module in map(import_module, PAGES[name]):
        names = getattr(module, "__all__", None) or [
            key for key, own in vars(module).items() if inspect.isclass(own) and own.__module__ == module.__name__
        ]
        things = {key: own for key in names if inspect.isclass(own := getattr(module, key)) or inspect.isroutine(own)}
        things = dict(sorted(things.items(), key=lambda item: inspect.isclass(item[1])))
        links = ", ".join(f"[`{key}`](#{module.__name__.replace('.', '')}{key.lower()})" for key in things)
        parts += [f"## Module `{module.__name__}`", _markdown(module.__doc__ or ""), links]
        for key, thing in things.items():
            parts += [f"### `{module.__name__}.{key}`", *_entry(key, thing)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _entry(name: str, thing: Any) -> Iterator[str]:
    node: Any = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
    if not inspect.isclass(thing):
        yield from (_code(f"def {name}", _parameters(node), node.returns), _markdown(ast.get_docstring(node) or ""))
        return
    methods = {own.name: own for own in node.body if isinstance(own, ast.FunctionDef)}
    fields = [own for own in node.body if isinstance(own, ast.AnnAssign) and not ast.unparse(own).startswith("_")]
    if "__init__" in methods:
        yield _code(f"class {name}", _parameters(methods["__init__"]))
    elif fields and (dataclasses.is_dataclass(thing) or issubclass(thing, tuple)):
        yield _code(f"class {name}", [re.sub(r" = field\(.*", " = ...", ast.unparse(own)) for own in fields])
    if bases := [
        f"`{ast.unparse(base)}`" for base in node.bases if ast.unparse(base) not in ("Protocol", "NamedTuple")
    ]:
        yield f"Is also a {' and a '.join(bases)}."
    yield _markdown(ast.get_docstring(node) or "")
    for key, method in methods.items():
        if key in _SHOWN_SPECIALS or (not key.startswith("_") and ast.get_docstring(method)):
            yield f"#### `{name}.{key}`"
            if not any("property" in ast.unparse(own) for own in method.decorator_list):
                yield _code(f"def {key}", _parameters(method), method.returns)
            yield _markdown(ast.get_docstring(method) or "")


def _parameters(node: ast.FunctionDef) -> list[str]:
    def written(argument: ast.arg, default: ast.expr | None) -> str:
        return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")

    given = node.args
    defaults = [*[None] * (len(given.args) - len(given.defaults)), *given.defaults]
    listed = [written(*pair) for pair in zip(given.args, defaults, strict=True) if pair[0].arg not in ("self", "cls")]
    listed += [f"*{ast.unparse(given.vararg)}"] if given.vararg else ["*"] * bool(given.kwonlyargs)
    listed += map(written, given.kwonlyargs, given.kw_defaults)
    return listed + ([f"**{ast.unparse(given.kwarg)}"] if given.kwarg else [])


def _code(head: str, parameters: list[str], returns: ast.expr | None = None) -> str:
    tail = f" -> {ast.unparse(returns)}" if returns else ""
    line = f"{head}({', '.join(parameters)}){tail}"
    if len(line) > _WIDTH:
        line = f"{head}(\n" + "".join(f"    {own},\n" for own in parameters) + f"){tail}"
    return f"```py\n{line}\n```"


def _markdown(docstring: str) -> str:
    """From Google's style, in which a section's entries are indented and go on further indented."""
    blocks = []
    for block in docstring.replace("``", "`").strip().split("\n\n"):
        title, _, body = block.partition(":\n")
        if title in _LISTS:
            entries = (" ".join(own.split()).partition(": ") for own in re.split(r"\n(?=\S)", textwrap.dedent(body)))
            block = f"**{title}**\n\n" + "\n".join(f"- `{key}`: {text}" for key, _, text in entries)
        elif title == "Example":
            block = f"```pycon\n{textwrap.dedent(body)}\n```"
        elif title.isalpha() and body:
            block = f"**{title}**: {' '.join(body.split())}"
        blocks.append(block)
    return "\n\n".join(blocks)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for package in PAGES:
        (FOLDER / f"{package}.md").write_text(page(package), encoding="utf-8")
