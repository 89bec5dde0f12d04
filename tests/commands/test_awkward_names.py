from pathlib import Path

import pytest

from dqpp.cli import main

NAME = "Messung März (1), a=b"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    for name, light in (("light", ["light=single"]), (NAME, [])):
        assert main(["synth", "mixture=demo", "mixture.duration_s=20", *light, f"out={folder / name}"]) == 0
    (folder / "light/recording.csv").rename(folder / f"{NAME}.csv")
    return folder


@pytest.mark.parametrize(
    "words",
    [
        ["inspect"],
        ["track"],
        ["separate", "channels=[d1_850]"],
        ["spo2"],
        ["fecg", "fs=100"],
        ["monitor", "port=0", "speed=null"],
    ],
    ids=lambda words: words[0],
)
def test_a_files_name_may_look_like_a_setting(made, monkeypatch, tmp_path, words):
    monkeypatch.chdir(made)
    assert main([words[0], f"{NAME}.csv", *words[1:], f"out={tmp_path}"]) == 0
    assert f"<h1>{NAME}.csv</h1>" in (tmp_path / NAME / "report.html").read_text(encoding="utf-8")


def test_so_may_a_cases_and_that_of_a_file_of_beats(made, monkeypatch, tmp_path):
    monkeypatch.chdir(made)
    assert main(["benchmark", NAME, "methods=[masking]", f"out={tmp_path}"]) == 0
    assert NAME in (tmp_path / "results.csv").read_text(encoding="utf-8")
    words = ["mixture=demo", f"shape={{fetal:'{NAME}.csv'}}", "channels=[d1_850]", f"out={tmp_path / 'case'}"]
    assert main(["synth", *words]) == 0 and Path(tmp_path, "case/truth.csv").exists()
