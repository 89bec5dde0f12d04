import doctest
import glob
import importlib
import io
import re
import shlex
import sys
from pathlib import Path

import api_reference
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from matplotlib import pyplot

import dqpp
import synth
from dqpp.cli import main
from dqpp.commands.runtime import arguments

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# The commands of the other pages name files of the reader's own, so only their keys are checked.
SELF_CONTAINED = ["README.md", "experiments.md", "live.md", "oximetry.md", "tutorial.md", "usage.md"]
# The examples keep their words, and work on shorter recordings.
SHORTER = {"synth": ["mixture.duration_s=40"], "monitor": ["port=0"], "benchmark": ["report=false"]}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines() if "dqpp " in line)
    return [words[words.index("dqpp") + 1 :] for words in lines if "dqpp" in words]


@pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if page in SELF_CONTAINED or "python" in dict(blocks(page))])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page not in SELF_CONTAINED:
        assert main(["synth", "mixture=demo", "out=case"]) == 0
    names = {}
    for language, text in blocks(page):
        if file := re.match(r"# (\S+\.(py|yaml))\n", text):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, {} if page == "tutorial.md" else names)  # each of its blocks is typed into a fresh Python
        for words in commands(text) if language == "sh" and page in SELF_CONTAINED else ():
            if "<" in words:
                *words, _, source = words
                monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(source).read_bytes())))
            words = [own for word in words for own in (sorted(glob.glob(word)) if word.endswith("*") else [word])]
            assert main([*words, *SHORTER.get(words[0], ())]) == 0, words
    pyplot.close("all")
    if page == "training-through.md":
        assert names["errors"][-1] < 0.3 * names["errors"][0]
    if page == "any-rhythm.md":
        assert (names["found_hz"][30:] - 29).abs().max() < 1.5 and names["waveform"].std() == pytest.approx(
            0.22, abs=0.01
        )
    if page == "tutorial.md":
        check_the_tutorials_results()


def check_the_tutorials_results():
    rates, saturation = (
        pd.read_csv(f"{out}/agreement.csv").query("estimates == 'all'") for out in ("rates", "saturation")
    )
    assert rates.recordings[0] == 3 and rates.mae[0] < 8
    assert "chart-bland-altman-fetal-rate" in Path("rates/index.html").read_text()
    assert saturation.quantity[0] == "saturation, draws left out" and saturation.pairs[0] == 9
    # A draw that had been compared with a result that it anchors would lie far nearer.
    pairs, anchored = (
        pd.read_csv("saturation/s1/comparison.csv")[:3],
        pd.read_csv("saturation/s1/spo2.csv", index_col=0),
    )
    near = (anchored.spo2_pct[pairs.time_s].to_numpy() - pairs.reference).abs()
    assert near.mean() < 0.7 * (pairs.estimate - pairs.reference).abs().mean() and saturation.mae[0] < 10


@pytest.mark.parametrize("page", [page for page in PAGES if page not in SELF_CONTAINED])
def test_the_other_commands_have_keys_that_exist(page):
    for command, *words in (words for _, text in blocks(page) for words in commands(text)):
        assert arguments.points(command, arguments.parse(words))


@pytest.mark.parametrize("package", api_reference.PAGES)
def test_the_api_reference_is_that_of_the_docstrings(package):
    stored = (api_reference.FOLDER / f"{package}.md").read_text(encoding="utf-8")
    assert stored == api_reference.page(package), "run python scripts/api_reference.py"
    assert package != "dqpp" or all(f"### `dqpp.{name}`" in stored for name in dqpp.__all__)


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == dqpp.__version__ and all(paper["authors"] for paper in citation["references"])


def test_links_lead_somewhere():
    for page in [*PAGES.values(), *ROOT.glob("docs/api/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            linked = page.parent / (target or page.name)
            assert linked.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert not anchor or anchor in anchors, f"{page.name} links to {target}#{anchor}"


@pytest.mark.filterwarnings("ignore:The saturation is uncalibrated")
def test_the_docstrings_examples_run():
    tried = 0
    for file in (file for package in api_reference.PAGES for file in sorted((ROOT / package).rglob("*.py"))):
        if ">>> " in file.read_text(encoding="utf-8"):
            module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
            failed, attempted = doctest.testmod(
                module, extraglobs={"np": np, "torch": torch, "dqpp": dqpp, "synth": synth}
            )
            assert not failed, file
            tried += attempted
    assert tried > 10
