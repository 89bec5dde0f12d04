"""Programs, configs, weights and stream states of every release keep working. Additions pass; the fixtures stay."""

import json
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pandas as pd
import pytest
import torch
from pin_release import ECG_FS, FILTERS, FS, SAVED_AT_S, keys_of, parameters_of

import dqpp
import rttraq
from dqpp import config
from dqpp.cli import COMMANDS, main
from rttraq.ecg import Lullaby

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = [FIXTURES / "release_0.1.0", FIXTURES / "release_b7cf391"]
INTERFACES = [json.loads((release / "interface.json").read_text(encoding="utf-8")) for release in RELEASES]
TOLERANCE_BPM = torch.tensor([3.0, 6.0, 8.0])  # breathing, mother, fetus


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return lambda name: torch.load(release / f"states/{name}.pt", weights_only=True)


def pinned(section):
    """Each entry that a release had, with all that any release had in it."""
    entries = [interface[section] for interface in INTERFACES]
    return [pytest.param(key, {item for own in entries for item in own.get(key, ())}, id=key) for key in entries[-1]]


def resumed(module, stream):
    block, *others = stream["rest"]
    with torch.no_grad():
        output, state = module(block, stream["state"], *others)
    assert set(stream["state"]) <= set(state)
    return output


def breaks(old, new):
    """How a call that fitted the old parameters could fail or change its meaning under the new ones."""
    old_names, new_names = ([entry.lstrip("*").partition("=")[0] for entry in entries] for entries in (old, new))
    found = [
        f"{name} is needed"
        for name, now in zip(new_names, new, strict=True)
        if name not in old_names and "=" not in now
    ]
    for place, (name, before) in enumerate(zip(old_names, old, strict=True)):
        if name not in new_names:
            found.append(f"{name} is gone")
            continue
        now = new[new_names.index(name)]
        if before[0] != "*" and (now[0] == "*" or new_names.index(name) != place):
            found.append(f"{name} has moved")
        if "=" in before and before.lstrip("*") != now.lstrip("*"):
            found.append(f"{name} has another default")
    return found


@pytest.mark.parametrize(
    ("new", "found"),
    [
        (["a=0", "b=1", "c", "*d=2"], []),
        (["a", "b=1", "*c", "*d"], ["d is needed"]),
        (["a", "d=0", "b=1", "*c"], ["b has moved"]),
        (["a", "b=2"], ["b has another default", "c is gone"]),
    ],
)
def test_only_additions_are_compatible(new, found):
    assert breaks(["a", "b=1", "*c"], new) == found


@pytest.mark.parametrize(("package", "names"), pinned("names"))
def test_public_names_stay(package, names):
    assert names <= set(import_module(package).__all__)


@pytest.mark.parametrize("interface", INTERFACES, ids=[release.name for release in RELEASES])
def test_paths_and_signatures_stay(interface):
    things = {path: resolve_name(path) for path in interface["signatures"]}
    calls = {path: old for path, old in interface["signatures"].items() if old is not None}
    assert {path: found for path, old in calls.items() if (found := breaks(old, parameters_of(things[path])))} == {}


@pytest.mark.parametrize(("group", "options"), pinned("options"))
def test_group_options_stay(group, options):
    assert options <= set(config.options(group))


@pytest.mark.parametrize(("line", "keys"), pinned("keys"))
def test_commands_and_their_keys_stay(line, keys):
    command, *choices = line.split()
    assert command in COMMANDS
    assert keys <= set(keys_of(config.compose(command, choices)))


@pytest.mark.parametrize("name", FILTERS)
def test_a_saved_filter_goes_on_as_it_did(stored, name):
    stream = stored(name)
    torch.testing.assert_close(resumed(FILTERS[name](), stream), stream["output"], equal_nan=True)


@pytest.mark.parametrize("weights", ["shipped", "released"])
@pytest.mark.parametrize("name", ["1_channel", "4_channels"])
def test_a_saved_default_tracker_goes_on_tracking(release, stored, name, weights):
    stream = stored(f"tracker_default_{name}")
    rows = resumed(dqpp.make_tracker(FS, weights=release / "weights.npz" if weights == "released" else None), stream)
    assert rows.time_s[0] == SAVED_AT_S + 1
    # From the first row on, which a tracker that had started afresh would not manage.
    # Those states have no steering, which takes a few seconds to learn.
    right = (rows.bpm[0].T - stream["bpm"]).abs() < TOLERANCE_BPM
    assert right[0].all() and right[8:].all() and right[:, :2].all()
    assert (rows.confidence[0, 1:, 0] > 0.5).all() and (rows.confidence[0, 1:].mean(-1) > 0.5).all()


@pytest.mark.parametrize("name", ["rttraq", "dpt", "stft"])
def test_a_saved_peak_tracker_goes_on_tracking(stored, name):
    stream = stored(f"tracker_{name}")
    rows = resumed(dqpp.make_tracker(FS, tracker=name), stream)
    assert rows.time_s[0] == SAVED_AT_S + 1
    assert (rows.bpm[0, 1] - stream["bpm"][1]).abs().max() < TOLERANCE_BPM[1]


def test_a_saved_oximeter_goes_on_measuring(stored):
    stream = stored("Oximeter")
    readings = resumed(rttraq.Oximeter(FS, 8), stream)
    assert (readings.pulsation.ratios - stream["ratio"]).abs().max() < 0.05
    assert readings.support.min() > 0.9


def test_a_saved_lullaby_goes_on_finding_beats(stored):
    stream = stored("Lullaby")
    rows = resumed(Lullaby(ECG_FS, (90, 210)), stream).rows
    assert rows.time_s[0] == SAVED_AT_S + 1
    assert ((rows.bpm[0].T - stream["bpm"]).abs() < TOLERANCE_BPM[1:]).all()


@pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
@pytest.mark.parametrize("causal", [True, False])
def test_the_released_weights_track_a_recording(release, make_case, causal):
    case = make_case("demo", "sources.fetal.rate.episodes.acceleration.change_bpm=0")
    tracker = dqpp.make_tracker(case.fs, weights=release / "weights.npz")
    result = dqpp.track(case.signal, fs=case.fs, tracker=tracker, causal=causal)
    for name, tolerance_bpm in zip(result.bpm, TOLERANCE_BPM, strict=True):
        assert (result.bpm[name][30:] - case.rates_bpm[name].mean()).abs().mean() < tolerance_bpm


@pytest.fixture
def run_with_users_config(make_case, tmp_path, monkeypatch):
    """Run a command on a case of known truth, and give the case and one table of the result."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    case = make_case("demo", "sources.fetal.rate.episodes.acceleration.change_bpm=0")
    pd.DataFrame({"ppg": case.signal}).to_csv("ward.csv", index=False)

    def run(command, table, *words):
        assert main([command, "ward.csv", f"fs={case.fs}", "--config-dir", str(RELEASES[0] / "my_conf"), *words]) == 0
        return case, pd.read_csv(f"out/ward/{table}")

    return run


def test_a_users_tracker_and_sources_run(run_with_users_config):
    case, rates = run_with_users_config("track", "rates.csv", "tracker=my_joint", "sources=my_ward")
    assert (rates.baby_bpm[30:] - case.rates_bpm["fetal"].mean()).abs().mean() < TOLERANCE_BPM[2]


def test_a_users_copy_of_a_method_runs(run_with_users_config, sdr):
    case, sources = run_with_users_config("separate", "sources.csv", "method=my_harmonic")
    assert sdr(sources["ppg.fetal"], case.sources["fetal"]) > 6


def test_a_users_own_separator_runs(run_with_users_config):
    case, sources = run_with_users_config("separate", "sources.csv", "method=my_shares", "rates={a:80,b:140}")
    assert sources["ppg.b"].to_numpy() == pytest.approx(0.25 * (case.signal - case.signal.mean()), abs=1e-6)
