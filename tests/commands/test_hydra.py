"""Hydra's own options, and every option that a command's help offers."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from dqpp import config
from dqpp.cli import COMMANDS, main
from dqpp.commands.runtime import arguments, sweeps


@pytest.fixture
def said(capsys):
    def run(*words, status=0):
        assert main(list(words)) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def settings(command, *words):
    given = arguments.parse(words)
    with config.using(given.config_folders, given.config_paths):
        return arguments.points(command, given)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_choice_that_help_offers_composes(command, said):
    text = " ".join(said(command, "--help").split())
    offered = re.findall(r" (\w+)=\w* (?:(?! \w+=\w* [A-Z]).)*? One of: ([\w, ]+)\.", text)
    groups = {group: listed.split(", ") for group, listed in offered}
    assert set(groups) >= {key for key in config.compose(command) if config.options(key)}
    # Each line takes a new option of every group, which keeps the lines few. A preset comes with its own choices.
    presets = [[f"experiment={name}"] for name in groups.pop("experiment", ())]
    count = max(map(len, groups.values()), default=0)
    for words in presets + [[f"{key}={own[n % len(own)]}" for key, own in groups.items()] for n in range(count)]:
        assert config.compose(command, words)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_a_users_preset(command):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/pilot.yaml").write_text("# @package _global_\nout: pilot\n")
    with config.using([Path("mine")]):
        assert config.compose(command, ["experiment=pilot"])["out"] == "pilot"


def test_every_option_in_the_help_works(said):
    Path("mine.yaml").write_text("causal: false\n")
    lines = {
        "--multirun": (["-m", "seed=3,4", "-c", "job", "-p", "seed"], "3\n---\n4"),
        "--run": (["--run", "--cfg=job"], "causal: true"),
        "--cfg": (["--cfg", "all"], "sweeper:"),
        "--package": (["--cfg", "job", "--package", "tracker", "tracker=dpt"], "# @package tracker\n_target_"),
        "--resolve": (["--cfg", "hydra", "--resolve"], "dir: outputs/20"),
        "--info": (["--info", "defaults-tree", "a.csv", "tracker=dpt"], "tracker: dpt"),
        "--config-name": (["--config-name", "mine", "-c", "job"], "causal: false"),
        "--config-dir": (["--config-dir", ".", "--info=searchpath"], str(Path.cwd())),
        "--config-path": (["--config-path", ".", "-cn", "mine.yaml", "-c", "job"], "causal: false"),
        "--hydra-help": (["--hydra-help"], "hydra/launcher"),
    }
    assert re.findall(r"^  (?:-\w+, )?(--[\w-]+)", said("track", "--help"), re.MULTILINE) == list(lines)
    for words, expected in lines.values():
        assert expected in said("track", *words)
    assert [path.name for path in Path().iterdir()] == ["mine.yaml"]


def test_printed_settings_are_read_back_as_they_were(said):
    words = ["tracker=dpt", "probe=tfo5", "out=März (1), ${x}", "reference=FHR.csv", "+site=ward"]
    Path("study.yaml").write_text(printed := said("track", *words, "--cfg", "job"))
    assert yaml.safe_load(printed)["fs"] == 80 and yaml.safe_load(printed)["site"] == "ward"
    assert settings("track", "--config-name", "study.yaml") == settings("track", *words)


def test_a_short_config_is_laid_over_the_defaults_and_under_the_command_line():
    Path("short.yaml").write_text("defaults: [tracker: dpt]\nprobe: tfo5\nseed: 2\nhydra: {run: {dir: 'run-${seed}'}}")
    (own,) = settings("track", "-cn", "short", "seed=3", "+causal=false")
    assert (own["fs"], own["out"], own["causal"], own["tracker"]["spectrum"]["longest"]) == (80, "run-3", False, 800)


@pytest.mark.parametrize(
    ("words", "outs"),
    [
        (["hydra.run.dir=März (1)'s/${hydra.job.name}"], ["März (1)'s/dqpp"]),
        (["-m", "seed=1,2", "hydra.sweep.dir=s", "hydra.run.dir=r"], ["s/seed=1", "s/seed=2"]),
        (["hydra.run.dir=${hydra.job.override_dirname}", "seed=2", "reference=a/b.csv", "fs=9"], ["fs=9,seed=2"]),
        (["-m", "seed=1,2", "out=o", "hydra.sweep.subdir=${hydra:job.override_dirname}"], ["o/seed=1", "o/seed=2"]),
        (["-m", "tracker=glob(stft*)"], ["out/tracker=stft", "out/tracker=stft_preprocessed"]),
        (["hydra.mode=MULTIRUN", "seed=1,2", "hydra.sweep.subdir=${hydra.job.num}"], ["out/0", "out/1"]),
    ],
)
def test_hydras_folders_are_where_the_results_go(words, outs):
    assert [Path(own["out"]) for own in settings("track", *words)] == list(map(Path, outs))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("benchmark experiment=rttraq_length", "is for dqpp track"),
        ("separate +experiment=table1", "is for dqpp benchmark"),
        ("track --cfg", "has no value"),
        ("track --cfg jobs", "Did you mean job?"),
        ("track --resolve", "goes with --cfg"),
        ("track -c job -p traker", "Did you mean tracker?"),
        ("track --config-name nowhere", "no config nowhere"),
        ("track out=a hydra.run.dir=b", "Leave one out"),
        ("track - fs=80 hydra/launcher=basic", "live stream"),
        ("-sc install=csh", "install=bash"),
    ],
)
def test_mistakes_are_named(line, cause, said):
    assert cause in said(*line.split(), status=1)


def test_what_hydra_would_do_and_dqpp_does_not_is_said(capsys):
    settings("track", "hydra.job.chdir=true")
    assert "hydra.job.chdir=true has no effect" in capsys.readouterr().err


def test_what_a_file_asks_of_hydra_is_said_too(capsys):
    Path("mine.yaml").write_text("hydra: {job: {env_set: {A: b}, chdir: false}, output_subdir: null}")
    settings("track", "-cn", "mine.yaml")
    assert re.findall(r"(\S+) has no effect", capsys.readouterr().err) == ["hydra.job.env_set"]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("hydra: {callbacks: {notify: {_target_: mine.Mail}}}", "callbacks: notify"),
        ("defaults: [override hydra/sweeper: optuna]\nhydra: {sweeper: {params: {seed: 'range(40)'}}}", "mine.Optuna"),
    ],
)
def test_callbacks_and_other_sweepers_are_refused_by_name(text, name, said):
    Path("hydra/sweeper").mkdir(parents=True)
    Path("hydra/sweeper/optuna.yaml").write_text("_target_: mine.Optuna\nn_trials: 5\nparams: {}")
    Path("mine.yaml").write_text(text)
    assert name in said("track", "-m", "a.csv", "-cn", "mine.yaml", status=1)


def test_a_config_path_wins_over_our_files_and_a_config_dir_says_that_it_does_not(capsys):
    Path("mine/sources").mkdir(parents=True)
    Path("mine/sources/adult.yaml").write_text("names: [heart]\nbands_bpm: {heart: [40, 90]}")
    Path("mine/track.yaml").write_text("defaults: [sources: adult]\ncausal: false")
    Path("top.yaml").write_text("seed: 7")
    (own,) = settings("track", "--config-path", "mine", "-cn", "top.yaml")
    assert (own["sources"]["names"], own["causal"], own["seed"], own["device"]) == (["heart"], False, 7, "cpu")
    assert capsys.readouterr().err == ""
    (own,) = settings("track", "--config-dir", "mine", "sources=adult")
    assert own["sources"]["names"] == ["respiration", "pulse"] and own["causal"]
    assert "adult.yaml is not used" in capsys.readouterr().err


def test_a_glob_covers_a_users_options_and_only_this_commands_presets():
    Path("mine/sources").mkdir(parents=True)
    Path("mine/sources/cow.yaml").write_text("names: [cow]")
    outs = [Path(own["out"]).name for own in settings("track", "-cd", "mine", "-m", "sources=glob(*,exclude=sheep)")]
    assert outs == ["sources=adult", "sources=cow", "sources=pregnancy"]
    presets = config.options("experiment", "train")
    assert sweeps._axis("train", "experiment=glob(*)") == [f"experiment={name}" for name in presets]
    assert "quick_training" in presets and "table1" not in presets


def test_hydras_resolver_knows_each_job():
    Path("mine.yaml").write_text(
        "out: ${hydra:runtime.output_dir}\nnote: ${hydra:job.num} ${hydra:runtime.choices.tracker} ${reference}\n"
        "log: ${hydra:runtime.output_dir}/log\nfs_file: ${hydra:runtime.cwd}\nhydra: {sweep: {dir: 's/${now:%f}'}}"
    )
    first, second = settings("track", "-cn", "mine.yaml", "-m", "tracker=dpt,stft", "reference=${a}.csv")
    assert (first["note"], second["note"], first["fs_file"]) == ("0 dpt ${a}.csv", "1 stft ${a}.csv", str(Path.cwd()))
    assert Path(second["log"]).parent == Path(second["out"]).absolute()
    assert Path(second["out"]) == Path(first["out"]).with_name("tracker=stft")


def test_a_launcher_runs_a_command_that_writes_nothing():
    Path("a.csv").write_text("ppg\n" + "1\n2\n3\n" * 9)
    words = [sys.executable, "-m", "dqpp", "inspect", "a.csv", "fs=9", "hydra/launcher=joblib"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert "27 samples at 9 Hz" in done.stdout and [path.name for path in Path().iterdir()] == ["a.csv"], done.stderr


@pytest.mark.parametrize(
    ("line", "offers"),
    [
        ("dqpp tra", "track train"),
        ("dqpp track ward.csv reference_", "reference_columns= reference_fs="),
        ("dqpp track sources=a", "sources=adult"),
        ("dqpp track tracker=dpt tracker.spectrum.lo", "tracker.spectrum.longest="),
        ("dqpp track reference=wa", "reference=ward.csv"),
        ("dqpp train experiment=q", "experiment=quick_training"),
        ("dqpp train experiment=t", ""),
        ("dqpp track nonsense=1 ca", ""),
    ],
)
def test_completion(line, offers, said, monkeypatch):
    Path("ward.csv").touch()
    monkeypatch.setenv("COMP_LINE", line)
    assert said("-sc", "query=bash").strip() == offers


def test_the_completion_is_installed_for_dqpp(said):
    assert said("--shell-completion", "install=bash").rstrip().endswith("-F hydra_bash_completion dqpp")
