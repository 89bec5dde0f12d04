import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqpp
from dqpp.cli import main
from dqpp.evaluation import trials
from dqpp.evaluation.charts import scores_chart
from dqpp.evaluation.latex import Best
from dqpp.evaluation.tables import Table, method_notes, method_titles

SHORT = "mixtures=['demo mixture.duration_s=40 mixture.fs=40']"


def results():
    return pd.read_csv("out/benchmark/results.csv")


def test_scores_are_those_of_the_sources_and_seeds_give_a_spread(sdr):
    assert (
        main(["benchmark", SHORT, "methods=[masking,'masking method.window_s=4']", "seeds=[3,4]", "figures=pdf"]) == 0
    )
    table = results()
    assert list(table) == ["case", "source", "method", "sdr_db", "mse", "seconds", "seed"] and len(table) == 12
    (case,) = Path("out/benchmark/cases").glob("*/seed-4")
    found, truth = dqpp.separate(dqpp.read(case), case / "rates.csv", method="masking"), pd.read_csv(case / "truth.csv")
    own = table[table.method == "masking"]
    for row in own[own.seed == 4].itertuples():
        assert row.sdr_db == pytest.approx(sdr(found.sources[row.source][0], truth[row.source].to_numpy()), abs=1e-6)
    means = own.groupby("seed").sdr_db.mean()
    assert f"{means.mean():.1f} ± {means.std():.1f}" in Path("out/benchmark/results.md").read_text()
    assert rf"${means.mean():.1f} \pm {means.std():.1f}$" in Path("out/benchmark/results.tex").read_text()
    assert "| method | fetal SDR (dB) | maternal SDR (dB) |" in Path("out/benchmark/results.md").read_text()
    figures = {f"figure-{kind}-{source}.pdf" for kind in ("scores", "waveforms") for source in found.sources}
    assert {file.name for file in Path("out/benchmark").glob("*.pdf")} == figures
    shown = pd.read_csv(next(Path("out/benchmark/runs").glob("*/masking/seed-4/waveforms.csv")))
    for column, wave in (("truth", truth.fetal), ("estimate", found.sources["fetal"][0])):
        expected = np.interp(shown["fetal.time_s"], np.arange(len(wave)) / 40, wave)
        np.testing.assert_allclose(shown[f"fetal.{column}"], expected, atol=1e-5)
    run = json.loads(next(Path("out/benchmark/runs").glob("*/masking/seed-4/summary.json")).read_text())
    assert (run["config"]["seed"], run["config"]["method"]["window_s"], run["versions"]["numpy"]) == (
        4,
        12,
        np.__version__,
    )


def test_runs_are_kept_tables_may_grow_and_a_broken_case_is_named(capsys):
    assert main(["synth", "mixture=demo", "mixture.fs=40", "out=cases/=1+1"]) == 0
    shutil.copytree("cases/=1+1", "cases/broken")
    Path("cases/broken/recording.csv").write_text("")
    assert main(["benchmark", "cases", "methods=[masking]"]) == 1
    assert "1 failed: broken with masking" in capsys.readouterr().err
    first = results()
    assert set(first.case) == {"'=1+1"}
    assert main(["benchmark", "cases/=1+1", "methods=[masking,repet]"]) == 0
    pd.testing.assert_frame_equal(results()[:3], first)  # even the seconds, so it was not run again
    assert main(["benchmark", "cases/=1+1", "methods=[repet]"]) == 1
    assert "overwrite=true" in capsys.readouterr().err and len(results()) == 6


def test_outdated_runs_are_kept_and_named_and_share_no_mean_with_new_ones(capsys):
    words = ["benchmark", SHORT, "methods=[masking]", "report=false"]
    assert main(words) == 0
    (file,) = Path("out/benchmark/runs").glob("*/masking/seed-0/summary.json")
    old = json.loads(file.read_text()) | {"package_version": "0.1.0", "computed_by": {}, "files": []}
    old["scores"]["fetal"]["sdr_db"] = 99.0
    file.write_text(json.dumps(old))
    assert main([*words, "seeds=[0,1]"]) == 0
    said, fetal = capsys.readouterr(), results().query("source == 'fetal'").fillna("")
    assert "from dqpp 0.1.0" in said.err and "overwrite=true" in said.err and json.loads(file.read_text()) == old
    assert list(fetal.outdated) == ["from dqpp 0.1.0", ""]
    assert "| Spectral masking (outdated) | **99.0** |" in said.out
    assert f"| Spectral masking | {fetal.sdr_db.iloc[1]:.1f} |" in said.out
    assert main([*words, "overwrite=true"]) == 0
    assert "outdated" not in results() and results().sdr_db.max() < 99


def test_seconds_hold_neither_the_tracker_nor_a_first_calls_set_up(monkeypatch):
    """On a clock that only the method and the tracker move."""
    ticks, track = [], dqpp.tracking.track
    monkeypatch.setattr(trials, "perf_counter", lambda: sum(ticks))
    monkeypatch.setattr(trials, "_WARM", set())
    monkeypatch.setattr("dqpp.separation.track", lambda *given, **keys: ticks.append(100) or track(*given, **keys))

    def method(self, problem, progress):
        ticks.append(1 if 10 in ticks else 10)
        return dqpp.separator.Estimate(sources=problem.signal.expand(len(problem.rates_hz), -1, -1))

    monkeypatch.setattr("dqpp.baselines.masking.SpectralMasking.__call__", method)
    assert main(["benchmark", "mixtures=['mix1 mixture.duration_s=20']", "methods=[masking]", "report=false"]) == 0
    assert 100 in ticks and list(results().seconds) == [1, 1]


@pytest.mark.parametrize(
    ("words", "figure", "most"),
    [(["task=track", "methods=[joint,constant]"], "mae_bpm", 12), (["task=spo2", "methods=[harmonic]"], "mae", 8)],
)
def test_trackers_and_oximetry(words, figure, most):
    assert main(["benchmark", "mixtures=['demo mixture.fs=40']", *words]) == 0
    errors = results().query("source == 'fetal'")[figure]
    assert 0 < errors.iloc[0] == errors.min() < most


def test_a_users_own_separator_joins_from_their_folder():
    Path("mine/method").mkdir(parents=True)
    Path("mine/method/share.yaml").write_text("_target_: sharing_out.Share\nshare: 0.5\n")
    Path("mine/sharing_out.py").write_text(
        "from dqpp.separator import Estimate\n"
        "def Share(share):\n"
        "    return lambda problem, progress: Estimate(sources=share * problem.signal.expand(3, 1, -1))\n"
    )
    assert main(["benchmark", "--config-dir", "mine", SHORT, "methods=['share method.share=0']"]) == 0
    np.testing.assert_allclose(results().sdr_db, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("methods=[maskin]", "Did you mean masking?"),
        ("methods=[vmd,vmd]", "each once"),
        ("methods=['vmd method.modes=0']", "method.modes is 0"),
        ("task=fecg", "no task fecg"),
        ("experiment=table2", "Did you mean table1?"),
        ("nowhere", "no folder with a truth.csv"),
    ],
)
def test_mistakes_are_named_before_any_work(word, cause, capsys):
    assert main(["benchmark", word]) == 1
    assert cause in capsys.readouterr().err and not Path("out").exists()


def test_names_stay_text_in_every_table():
    table = Table("t", ["a|b", "x_1"], [[r"\input{f} 5% <i>", Best("1")]], 1)
    assert r"| a\|b | x_1 |" in table.markdown() and r"| \\input{f} 5% \<i\> | **1** |" in table.markdown()
    assert r"\textbackslash{}input\{f\} 5\% $<$i$>$ & {\boldmath$1$} \\" in table.latex()
    assert "<i>" not in table.html()


def test_captions_say_which_dqpp_is_the_published_one():
    entries = ["dqpp", "dqpp_paper method.aligner=false", "mine"]
    assert list(method_titles(entries).values()) == ["DQPP (pre-trained)", "DQPP (as published), aligner=false", "mine"]
    assert "is dqpp_paper, the published method" in method_notes(entries)[0]
    assert "not the published method" in method_notes(["dqpp"])[0] and not method_notes(["vmd"])


@pytest.mark.parametrize("count", [3, 12])
def test_each_case_has_its_own_dots(count):
    cases = [f"pregnancy level={number}" for number in range(count)]
    (chart,) = scores_chart("s", "SDR", ["a"] * count + ["b"] * count, np.arange(2.0 * count), "case", cases * 2)
    mean, *dots = chart.panels[0].lines
    assert list(mean.x) == [(count - 1) / 2, (3 * count - 1) / 2] and len({line.colour for line in dots}) == count
    assert [(line.name, list(line.x)) for line in dots] == [(f"level={n}", [n, n + count]) for n in range(count)]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(("rows", "columns"), [(60, 15), (15, 15)])
def test_a_large_table_of_awkward_names_compiles_and_fits_the_page(rows, columns):
    numbers = [Best("-12.3 ± 0.4"), "1.4e-01 ± 6.5e-03", "", "-inf", "3.0"] * (columns // 5)
    header = ["case", *["DQPP (as published), aligner=false"] * columns]
    table = Table("5 % of a_b ± c. " * 25, header, [[r"[*\x{ 中é ą_$#&~^", *numbers]] * rows, 1)
    Path("t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{table.latex()}\end{{document}}", "utf-8")
    log = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], capture_output=True, check=True).stdout
    assert b"Overfull" not in log and b"too large" not in log and table.latex().count("3.0") == rows * columns // 5
