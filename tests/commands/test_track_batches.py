import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dqpp.cli import main
from dqpp.commands import track
from dqpp.commands.runtime import jobs
from rttraq import batches

INPUTS = ["a.csv", "broken.csv", "b.csv", "short.csv", "c.csv"]
COMMAND = ["track", "report=false"]


@pytest.fixture(autouse=True)
def recordings(make_case, in_empty_folder):
    signal = make_case("demo", "duration_s=20").signal
    for name, fs, samples in (
        ("a", 80, signal),
        ("b", 40, signal[::2]),
        ("c", 80, signal[:900]),
        ("short", 80, signal[:99]),
    ):
        samples = np.where((name == "b") & (np.arange(len(samples)) // 160 == 2), np.nan, samples)
        pd.DataFrame({"time_s": np.arange(len(samples)) / fs, "ppg": samples}).to_csv(f"{name}.csv", index=False)
    Path("broken.csv").write_text("no samples here")


@pytest.fixture
def sizes(monkeypatch):
    """How many streams each batch of the command had."""
    counts, track_streams = [], batches.track_streams
    monkeypatch.setattr(
        batches, "track_streams", lambda own, *rest: counts.append(len(own)) or track_streams(own, *rest)
    )
    return counts


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.parametrize("causal", ["causal=true", "causal=false"])
def test_a_batch_gives_each_input_its_own_result_and_bad_ones_fail_alone(causal, sizes, capsys):
    assert main([*COMMAND, *INPUTS, causal]) == 1
    said = capsys.readouterr().err
    assert sizes == [3] and "2 of 5 inputs failed: broken.csv, short.csv" in said
    assert "short.csv: The recording is too short" in said and "b.csv: Confidence is low" in said
    for name in "abc":
        assert main([*COMMAND, f"{name}.csv", causal, "out=alone"]) == 0
        together, alone = (pd.read_csv(f"{out}/{name}/rates.csv") for out in ("out", "alone"))
        pd.testing.assert_frame_equal(together, alone, atol=0.03, check_dtype=False)
        for key in ("warnings", "fingerprint", "files"):
            assert summary(f"out/{name}")[key] == summary(f"alone/{name}")[key]


def test_only_what_is_missing_is_batched_and_a_batch_is_bounded(sizes, monkeypatch, capsys):
    assert main([*COMMAND, "b.csv"]) == main([*COMMAND, "a.csv", "b.csv", "c.csv"]) == 0
    assert sizes == [1, 2] and capsys.readouterr().out.count("done before") == 1
    monkeypatch.setattr(track, "_BATCH_SAMPLES", 2000)
    assert main([*COMMAND, "a.csv", "b.csv", "c.csv", "overwrite=true"]) == 0
    assert sizes == [1, 2, 2, 1]


def test_the_inputs_of_a_batch_that_fails_run_alone(monkeypatch, capsys):
    track_streams = batches.track_streams

    def exhausted(streams, *rest):
        if len(streams) > 1:
            raise MemoryError
        return track_streams(streams, *rest)

    monkeypatch.setattr(batches, "track_streams", exhausted)
    assert main([*COMMAND, "a.csv", "c.csv"]) == 0
    assert len(pd.read_csv("out/c/rates.csv")) == 11
    assert "go one by one. There is not enough memory" in capsys.readouterr().err


def test_an_input_that_changes_while_its_batch_is_tracked_does_not_pass_for_done(monkeypatch, capsys):
    track_streams = batches.track_streams

    def changing(*arguments):
        Path("c.csv").write_text(Path("a.csv").read_text())
        return track_streams(*arguments)

    monkeypatch.setattr(batches, "track_streams", changing)
    assert main([*COMMAND, "a.csv", "c.csv"]) == 0
    assert main([*COMMAND, "c.csv"]) == 1 and "overwrite=true" in capsys.readouterr().err


def test_an_item_that_kills_its_batchs_process_fails_alone():
    # Built-ins survive pickling. With `iter` for batching, the first item and the last go together.
    done = dict(jobs.run_all(eval, ["0", "1", "2", "3", "__import__('os')._exit(1)"], 2, None, iter))
    assert [done[number].value for number in range(5)] == [0, 1, 2, 3, None]
    assert "died" in done[4].error


def test_a_cluster_takes_batches_and_its_workers_check_the_device(sizes, tmp_path, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    own = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": os.fspath(tmp_path)}
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **own
    ) as cluster:
        words = [*COMMAND, "a.csv", "broken.csv", "c.csv", "b.csv", f"cluster={cluster.scheduler_address}"]
        assert main(words) == 1
        assert sorted(sizes) == [1, 2] and "1 of 4 inputs failed: broken.csv" in capsys.readouterr().err
        assert main([*words, "device=cuda:99", "out=far"]) == 1
        assert "a.csv: device=cuda:99 cannot be used" in capsys.readouterr().err
    assert main([*COMMAND, "a.csv", "device=cuda:99", "out=near"]) == 1
    assert capsys.readouterr().err.startswith("error: device=cuda:99 cannot be used")
