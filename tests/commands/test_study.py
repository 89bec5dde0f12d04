import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dqpp.cli import main
from dqpp.commands.runtime import jobs
from dqpp.validation.overwrite import check_writable
from dqpp.writers.folder import staged

# A method that says where it runs, and can wait or die there.
PROBE = """
import os, pathlib, time, torch
from dqpp.separator import Estimate

def Probe(gain):
    def separate(problem, progress):
        (name,) = problem.channels
        pathlib.Path(f"began-{name}-{os.getpid()}").write_text(str(torch.get_num_threads()))
        while pathlib.Path(f"hold-{name}").exists():
            time.sleep(0.02)
        if name == "deadly" or gain == 0:
            os._exit(1)
        return Estimate(sources=gain * problem.signal[None].tanh())
    return separate
"""
COMMAND = ["separate", "--config-dir=mine", "method=probe", "fs=25", "rates={pulse:78}"]


@pytest.fixture(autouse=True)
def study(in_empty_folder):
    Path("mine/method").mkdir(parents=True)
    Path("mine/probing.py").write_text(PROBE)
    Path("mine/method/probe.yaml").write_text("_target_: probing.Probe\ngain: 1\n")
    for seed, name in enumerate(["a", "b", "c", "deadly"]):
        pd.DataFrame({name: np.random.default_rng(seed).normal(size=250)}).to_csv(f"{name}.csv", index=False)
    Path("broken.csv").touch()


def sources(out):
    return {path.parent.name: path.read_bytes() for path in Path(out).glob("*/sources.csv")}


@pytest.fixture
def wait_for(until):
    return lambda pattern: until(lambda: next(Path().glob(pattern), None))


def test_one_table_covers_the_study_and_only_what_changed_is_done_again(capsys):
    assert main([*COMMAND, "a.csv", "broken.csv", "b.csv"]) == 1
    table = pd.read_csv("out/study.csv", index_col="name")
    assert table.status.to_dict() == {"a": "done", "b": "done", "broken": "failed"} and table.pulse_bpm["a"] == 78
    assert 'href="a/report.html"' in Path("out/index.html").read_text()
    Path("broken.csv").write_text(Path("c.csv").read_text())
    capsys.readouterr()
    assert main([*COMMAND, "a.csv", "broken.csv", "b.csv"]) == 0
    assert capsys.readouterr().out.count("done before") == 2 and set(pd.read_csv("out/study.csv").status) == {"done"}
    Path("b.csv").write_text(Path("c.csv").read_text())
    assert main([*COMMAND, "b.csv"]) == main([*COMMAND, "a.csv", "method.gain=2"]) == 1
    assert capsys.readouterr().err.count("overwrite=true") == 2


def test_a_users_own_study_file_is_left_alone(capsys):
    Path("out").mkdir()
    Path("out/study.csv").write_text("mine")
    assert main([*COMMAND, "a.csv", "broken.csv", "overwrite=true"]) == 1
    assert Path("out/study.csv").read_text() == "mine" and "no overview was written" in capsys.readouterr().err


def test_jobs_share_the_cores_and_outlast_a_process_that_dies(capsys, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert main([*COMMAND, "deadly.csv", "a.csv", "jobs=2"]) == 1
    assert "1 of 2 inputs failed: deadly.csv" in capsys.readouterr().err
    threads = [int(path.read_text()) for path in Path().glob("began-*")]
    assert min(threads) <= max(1, os.cpu_count() // 2) and not Path(f"began-a-{os.getpid()}").exists()
    assert main([*COMMAND, "a.csv", "out=local"]) == 0 and sources("out") == sources("local")


def test_a_killed_run_leaves_no_half_result_and_is_completed(wait_for):
    Path("hold-b").touch()
    with subprocess.Popen([sys.executable, "-m", "dqpp", *COMMAND, "a.csv", "b.csv"], stdout=subprocess.DEVNULL) as run:
        wait_for("began-b-*")
        run.kill()
    assert [path.name for path in Path("out").glob("[!.]*")] == ["a"]
    Path("hold-b").unlink()
    assert main([*COMMAND, "a.csv", "b.csv"]) == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["a", "b", "index.html", "study.csv"]


def test_a_stop_at_any_step_of_filling_an_existing_folder_can_be_completed(monkeypatch):
    def fill(folder):
        check_writable(folder, ["one", "two", "summary.json"], overwrite=False)
        with staged(folder) as stage:
            for name in ("one", "summary.json", "two"):
                (stage / name).write_text("whole")

    for step in range(4):
        (folder := Path(f"out-{step}")).mkdir()
        count, replace = itertools.count(), Path.replace
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Path, "replace", lambda *paths: sys.exit() if next(count) == step else replace(*paths))  # noqa: B023
            fill(folder)
        assert not (folder / "summary.json").exists()
        fill(folder)
        assert sorted(path.name for path in folder.iterdir()) == ["one", "summary.json", "two"]


def test_a_dask_cluster_gives_the_local_results_although_a_worker_is_killed(tmp_path, wait_for):
    def start(*words):
        process = subprocess.Popen([sys.executable, "-m", *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    inputs, loopback = (
        ["a.csv", "b.csv", "c.csv"],
        ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"],
    )
    with contextlib.ExitStack() as stack:
        start("dask", "scheduler", *loopback, "--port=0", "--scheduler-file=scheduler.json")
        own = ["--nthreads=1", "--no-nanny", "--scheduler-file=scheduler.json", f"--local-directory={tmp_path}"]
        workers = [start("dask", "worker", *loopback, *own).pid for _ in range(2)]
        assert main([*COMMAND, *inputs, "out=local"]) == 0
        for mark in Path().glob("began-*"):
            mark.unlink()
        Path("hold-b").touch()
        address = json.loads(wait_for("scheduler.json").read_text())["address"]
        run = start("dqpp", *COMMAND, *inputs, f"cluster={address}")
        victim = int(wait_for("began-b-*").name.rpartition("-")[2])
        assert victim in workers
        os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
        Path("hold-b").unlink()
        assert run.wait(120) == 0
    assert len(sources("out")) == 3 and sources("out") == sources("local")


@pytest.mark.parametrize("launcher", [["basic"], ["joblib", "hydra.launcher.n_jobs=2"]])
def test_hydras_launchers_run_a_sweep(launcher):
    words = [*COMMAND, "a.csv", "-m", "method.gain=1,2", f"hydra/launcher={launcher[0]}", *launcher[1:]]
    run = subprocess.run([sys.executable, "-m", "dqpp", *words], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    once, twice = (pd.read_csv(f"out/method.gain={gain}/a/sources.csv")["a.pulse"] for gain in (1, 2))
    np.testing.assert_allclose(twice, 2 * once, rtol=1e-7)
    assert len(list(Path().glob("began-*"))) == 1 or launcher != ["basic"]
    assert not list(Path().glob("multirun")) and not list(Path().rglob(".hydra"))


def test_a_dead_job_of_submitit_leaves_the_others_and_the_table(monkeypatch, capsys):
    monkeypatch.setattr("submitit.Job._results_timeout_s", 0)
    assert main([*COMMAND, "a.csv", "-m", "method.gain=0,2", "hydra/launcher=submitit_local", "report=false"]) == 1
    table, said = pd.read_csv("out/sweep.csv", index_col="method.gain"), capsys.readouterr().err
    assert table.point_status.to_dict() == {0: "failed", 2: "done"} and table.pulse_bpm[2] == 78
    assert "method.gain=0: The process that worked on it died" in said and ".submitit" in said
    assert len(list(Path().glob("began-*"))) == 2 and not list(Path("out").glob(".dqpp-*"))


def test_a_run_ends_once_all_of_a_clusters_workers_have_left(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(jobs, "_NO_WORKER_S", 0.2)
    monkeypatch.setattr(jobs, "_LOOK_S", 0.1)
    own = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": os.fspath(tmp_path), "protocol": "tcp"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **own
    ) as cluster:
        finished = jobs.run_all(time.sleep, [0.2] * 50, 1, cluster.scheduler_address)
        assert next(finished)[1].error is None
        cluster.scale(0)
        errors = [done.error for _, done in finished]
    assert len(errors) == 49 and "had no workers" in errors[-1]


def test_a_worker_with_other_weights_computes_nothing(monkeypatch):
    call = jobs.Elsewhere(abs)
    assert call([-1])[0].value == 1
    monkeypatch.setattr("dqpp.writers.summary._shipped_checksums", lambda: {"the shipped joint.npz": "other"})
    assert "other code or weights" in call([-1])[0].error


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*COMMAND, "a.csv", "cluster=tcp://127.0.0.1:1"]) == 1
    assert "needs the extra 'cluster'" in capsys.readouterr().err
