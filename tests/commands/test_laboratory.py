"""A study as a laboratory keeps it: a folder for each subject, with files of its own names."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqpp
from dqpp.cli import main

KEYS = ["recording=PPG.csv", "fs=20", "reference=FHR.csv", "reference_fs=1"]
FOLDERS = ["study/s1", "study/s2"]
QUICK = ["fs=20", "tracker=stft", "report=false"]


@pytest.fixture(scope="module")
def made(tmp_path_factory, make_case):
    home = tmp_path_factory.mktemp("laboratory")
    for seed, folder in enumerate(home / name for name in FOLDERS):
        case = make_case("demo", "fs=20", seed=seed)
        folder.mkdir(parents=True)
        pd.DataFrame({"ch1": case.signal, "ch2": 2 * case.signal}).to_csv(folder / "PPG.csv", index=False)
        np.savetxt(folder / "FHR.csv", case.rates_bpm["fetal"][::20] * (np.arange(60) != 40), "%.0f")
    assert main(["track", str(home / "study"), *KEYS, f"out={home / 'done'}"]) == 0
    return home


@pytest.fixture(autouse=True)
def study(made, in_empty_folder):
    shutil.copytree(made / "study", "study")


def owner(folder):
    return json.loads(Path(folder, "summary.json").read_text())["input"]["path"]


def test_the_errors_are_those_of_the_rates_and_are_pooled(made):
    table, errors = pd.read_csv(made / "done/study.csv", index_col="name"), []
    for name in ("s1", "s2"):
        found, true = dqpp.load(made / "done" / name).bpm["fetal"].numpy(), np.loadtxt(f"study/{name}/FHR.csv")
        errors.append(error := (found[29:] - true[30:])[true[30:] > 0])
        figures = table.loc[name, ["fetal_mae_bpm", "fetal_bias_bpm", "fetal_loa_high_bpm"]]
        expected = [np.abs(error).mean(), error.mean(), error.mean() + 1.96 * error.std(ddof=1)]
        assert figures.tolist() == pytest.approx(expected, abs=0.01)
    assert table.warnings.sum() == 0 and table.input["s2"].endswith("s2/PPG.csv")
    pooled = pd.read_csv(made / "done/agreement.csv").iloc[0]
    assert (pooled.recordings, pooled.pairs, pooled.mae) == (2, 58, pytest.approx(np.abs(errors).mean(), abs=0.01))


def test_the_pages_draw_the_pairs_and_the_reference(made, browser, until):
    def traces(chart):
        until(lambda: browser.execute_script("return document.body.dataset.ready"))
        script = "return arguments[0].data.map(({name, y}) => [name, y])"
        return dict(browser.execute_script(script, browser.find_element("id", f"chart-{chart}")))

    browser.get((made / "done/index.html").as_uri())
    dots, pairs = traces("bland-altman-fetal-rate"), pd.concat(map(pd.read_csv, made.glob("done/*/comparison.csv")))
    drawn = sorted([*dots.get("guess", ()), *dots["confident"]])
    np.testing.assert_allclose(drawn, sorted(pairs.estimate - pairs.reference), atol=0.01)
    assert len(traces("scatter-fetal-rate")["a recording's mean"]) == 2
    assert "s2/PPG.csv" in browser.find_element("tag name", "table").text
    browser.find_element("link text", "s2").click()
    assert traces("cardiotocogram")["reference"][:30] == pytest.approx(np.loadtxt("study/s2/FHR.csv")[:30], abs=0.01)


def test_a_benchmark_takes_the_same_folders_and_keys(made):
    assert main(["benchmark", *FOLDERS, *KEYS, "methods=[joint,constant]"]) == 0
    scores = pd.read_csv("out/benchmark/results.csv").query("method == 'joint'")
    assert (
        scores.case.tolist() == ["s1", "s2"]
        and 'id="chart-scores-fetal"' in Path("out/benchmark/index.html").read_text()
    )
    np.testing.assert_allclose(scores.mae_bpm, pd.read_csv(made / "done/study.csv").fetal_mae_bpm, atol=0.001)


def test_beats_are_a_reference_for_an_ecg():
    assert main(["synth", "mixture=ecg", "mixture.duration_s=36", "mixture.leads=1", "report=false", "out=ecg"]) == 0
    assert main(["fecg", "ecg", "reference=beats.csv", "report=false", "out=found"]) == 0
    figures = json.loads(Path("found/ecg/summary.json").read_text())["figures"]
    assert figures["fetal_mae_bpm"] < 4 and figures["maternal_mae_bpm"] < 4 and dqpp.load("found/ecg").beats_s


def test_a_result_stays_with_its_input_wherever_it_is_named_from(monkeypatch):
    assert main(["track", "study/s1/PPG.csv", "study/s2/PPG.csv", *QUICK]) == 0
    first = Path("out/PPG/summary.json").read_bytes()
    shutil.copy("study/s1/PPG.csv", "study/s2/PPG.csv")
    monkeypatch.chdir("study/s2")
    assert main(["track", "PPG.csv", *QUICK, "overwrite=true", "out=../../out"]) == 0
    monkeypatch.chdir("../..")
    assert Path("out/PPG/summary.json").read_bytes() == first and owner("out/PPG-2") == "PPG.csv"
    shutil.copytree("study/s1", "study/s3")
    Path("study/s1").rename("study/moved")
    Path("study/s3/PPG.csv").write_text(Path("study/s3/PPG.csv").read_text() + "0,0\n")
    assert main(["track", "study/s3/PPG.csv", "study/moved/PPG.csv", *QUICK]) == 0
    assert owner("out/PPG-3") == "study/s3/PPG.csv" and len(list(Path("out").glob("PPG*"))) == 3


def test_two_commands_share_an_out_and_each_finds_its_own_result_again(capsys):
    for command in ("track", "inspect", "inspect", "track"):
        assert main([command, "study/s1", *KEYS[:2], "report=false", "out=out"]) == 0
    assert capsys.readouterr().out.count("done before") == 2
    assert sorted(path.name for path in Path("out").iterdir()) == ["s1", "s1-inspect"]


def test_a_subject_without_a_reference_is_tracked_and_one_without_a_recording_is_named(capsys):
    Path("study/s2/FHR.csv").unlink()
    Path("study/s3").mkdir()
    assert main(["track", *FOLDERS, "study/s3", *KEYS, *QUICK]) == 1
    assert "no FHR.csv beside" in capsys.readouterr().err
    table = pd.read_csv("out/study.csv", index_col="name")
    assert table.status.tolist() == ["done", "done", "failed"] and table.fetal_mae_bpm.notna().tolist() == [1, 0, 0]
    assert main(["track", *FOLDERS, *KEYS, "out=study", "overwrite=true"]) == 1
    assert "over the input" in capsys.readouterr().err and not Path("study/s1/rates.csv").exists()


def test_a_report_that_was_skipped_is_added_without_leave():
    words = ["track", "study/s1", *KEYS[:2], "tracker=stft"]
    assert main([*words, "report=false"]) == 0
    assert sorted(file.name for file in Path("out/s1").iterdir()) == ["rates.csv", "summary.json"]
    assert main(words) == 0 and Path("out/s1/report.html").exists()


def test_a_sweep_gets_one_table():
    assert main(["track", "-m", *FOLDERS, *KEYS, *QUICK, "tracker.search_bpm=6,12", "hydra.sweep.dir=swept"]) == 0
    table = pd.read_csv("swept/sweep.csv", index_col=["tracker.search_bpm", "name"])
    own = pd.read_csv("swept/tracker.search_bpm=12/study.csv")
    assert len(table) == 4 and table.fetal_mae_bpm[12].tolist() == own.fetal_mae_bpm.tolist()
    assert 'id="chart-sweep"' in Path("swept/sweep.html").read_text()


def test_bad_input_and_finished_work_wait_for_no_heavy_import(made):
    lines = [
        ["track", "nowhere.csv"],
        ["separate", "study/s1/PPG.csv"],
        ["spo2", "study/s1", *KEYS[:2], "channels=[red]"],
        ["fecg", "study/s1"],
        ["track", *FOLDERS, *KEYS[:3]],
        ["track", str(made / "study"), *KEYS, f"out={made / 'done'}"],
    ]
    code = (
        f"import sys; from dqpp.cli import main; ends = [main(line) for line in {lines}]\n"
        "print(ends, {'torch', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "[1, 1, 1, 1, 1, 0] set()", done.stderr
