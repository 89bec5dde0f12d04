"""A result from other code or weights is kept, named, and pooled with no newer one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqpp
from dqpp.cli import main
from dqpp.tracking import SHIPPED_WEIGHTS
from dqpp.writers import summary

TRACK = ["track", "fs=20", "reference=FHR.csv", "reference_fs=1", "report=false"]
QUICK = [*TRACK, "tracker=stft"]


@pytest.fixture(autouse=True)
def recordings(make_case, in_empty_folder):
    case = make_case("demo", "fs=20", "duration_s=36")
    for name in "abc":
        Path(name).mkdir()
        pd.DataFrame({"ppg": case.signal}).to_csv(f"{name}/recording.csv", index=False)
        np.savetxt(f"{name}/FHR.csv", case.rates_bpm["fetal"][::20], "%.0f")


def pooled():
    table = pd.read_csv("out/agreement.csv").query("name.isna() and estimates == 'all'")
    return dict(zip(table.quantity, table.recordings, strict=True))


def test_an_upgrade_leaves_results_as_they_are_until_they_are_renewed(monkeypatch, capsys):
    part = "the shipped joint.npz"
    assert main([*QUICK, "a", "b"]) == 0
    before, marks = Path("out/a/summary.json").read_bytes(), summary._shipped_checksums()
    assert json.loads(before)["computed_by"]["sha256"][part] == summary.checksum(SHIPPED_WEIGHTS)
    monkeypatch.setattr(summary, "_shipped_checksums", lambda: marks | {part: "other"})
    capsys.readouterr()

    # A report that is missing would be added to a current result.
    assert main([*QUICK, "a", "report=true"]) == main([*QUICK, "c"]) == 0
    said = capsys.readouterr()
    assert "(outdated)" in said.out and "done before" not in said.out
    assert f"a change to {part}" in said.err and "overwrite=true" in said.err
    assert Path("out/a/summary.json").read_bytes() == before and pooled() == {"rate, outdated": 2, "rate": 1}
    assert "pooled with no newer result: a, b." in Path("out/index.html").read_text()
    with pytest.warns(dqpp.InputWarning, match="outdated"):
        np.testing.assert_allclose(dqpp.load("out/a").bpm["fetal"], pd.read_csv("out/a/rates.csv").fetal_bpm)

    assert main([*QUICK, "a", "b", "overwrite=true"]) == 0
    assert pooled() == {"rate": 3} and "utdated" not in capsys.readouterr().err


def test_two_methods_are_pooled_apart(capsys):
    assert main([*QUICK, "a", "b"]) == main([*QUICK, "c", "tracker.search_bpm=6"]) == 0
    assert pooled() == {"rate, computed like a": 2, "rate, computed like c": 1}
    assert "pooled apart: a, b; c." in capsys.readouterr().err


def test_given_weights_that_change_outdate_their_results(capsys):
    shutil.copy(SHIPPED_WEIGHTS, "mine.npz")
    assert main([*TRACK, "a", "weights=mine.npz"]) == 0
    shutil.copy(Path(__file__).parents[1] / "fixtures/release_b7cf391/weights.npz", "mine.npz")
    assert main([*TRACK, "a", "weights=mine.npz"]) == 0
    assert "outdated: it is from before a change to mine.npz" in capsys.readouterr().err


def test_a_users_method_that_is_edited_outdates_its_results(capsys):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/release_0.1.0/my_conf", "mine")
    words = ["separate", "a", "fs=20", "-cd", "mine", "method=my_shares", "rates={a:80,b:140}", "report=false"]
    assert main(words) == main(words) == 0 and "done before" in capsys.readouterr().out
    with Path("mine/my_shares.py").open("a") as file:
        file.write("GAIN = 2\n")
    assert main(words) == 0 and "a change to the module my_shares" in capsys.readouterr().err
