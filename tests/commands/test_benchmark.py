import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqpp
from dqpp.cli import main
from dqpp.evaluation.tables import Best, Table

SHORT = "mixtures=['demo mixture.duration_s=40 mixture.fs=40']"


def results():
    return pd.read_csv("out/benchmark/results.csv")


def test_scores_are_those_of_the_sources_and_seeds_give_a_spread(sdr):
    assert main(["benchmark", SHORT, "methods=[masking,'masking method.window_s=4']", "seeds=[3,4]"]) == 0
    table = results()
    assert list(table) == ["case", "source", "method", "sdr_db", "mse", "seconds", "seed"] and len(table) == 12
    (case,) = Path("out/benchmark/cases").glob("*/seed-4")
    found, truth = dqpp.separate(dqpp.read(case), case / "rates.csv", method="masking"), pd.read_csv(case / "truth.csv")
    own = table[table.method == "masking"]
    for row in own[own.seed == 4].itertuples():
        assert row.sdr_db == pytest.approx(sdr(found.sources[row.source][0], truth[row.source].to_numpy()), abs=1e-6)
    means = own.groupby("seed").sdr_db.mean()
    assert f"{means.mean():.1f} ± {means.std():.1f}" in Path("out/benchmark/results.md").read_text()
    assert rf"{means.mean():.1f} $\pm$ {means.std():.1f}" in Path("out/benchmark/results.tex").read_text()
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
    assert r"\textbackslash{}input\{f\} 5\% $<$i$>$ & \textbf{1} \\" in table.latex()
    assert "<i>" not in table.html()
