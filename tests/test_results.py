"""What a notebook's user does with a result: print, tabulate, plot, save and load it, and give DataFrames."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import dqpp
from dqpp import config

pytestmark = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
FS = 20
KINDS = ["track", "bare", "separation", "shape", "oximetry", "causal", "heartbeats"]


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("demo", "duration_s=30", f"fs={FS}")


@pytest.fixture(scope="module")
def results(case, make_case):
    light = config.build(config.compose("synth", ["light=single"]), "light").render(case, 0).channels
    light = dqpp.Recording(list(light.values()), FS, list(light), start_s=7)
    two = dqpp.Recording([case.signal, -case.signal], FS, ["=a", "b.c"], start_s=7, units=["V", "mV"])
    two.data[1, 100:120] = np.nan
    separation = dqpp.separate(two, {"fetal": case.rates_bpm["fetal"]})
    ecg = make_case("ecg", "duration_s=8", "leads=1")
    return {
        "track": dqpp.track(torch.tensor(case.signal, requires_grad=True).float(), fs=FS),
        "bare": dqpp.separate(case.signal, fs=FS, method="masking"),
        "separation": separation,
        "shape": dqpp.pulse_shapes(separation, beats=10)["fetal"],
        "oximetry": dqpp.spo2(light, case.rates_bpm, sao2=([20], [50])),
        "causal": dqpp.spo2(light, causal=True),
        "heartbeats": dqpp.fecg(pd.DataFrame({"lead": ecg.leads[0]}), fs=ecg.fs),
    }


def assert_same(loaded, made):
    assert type(loaded) is type(made)
    if isinstance(made, torch.Tensor | np.ndarray):
        torch.testing.assert_close(loaded, made, equal_nan=True, rtol=1e-7, atol=1e-7)
    elif dataclasses.is_dataclass(made):
        for field in dataclasses.fields(made):
            if not field.name.startswith("_"):
                assert_same(getattr(loaded, field.name), getattr(made, field.name))
    elif isinstance(made, dict):
        assert list(loaded) == list(made)
        for key in made:
            assert_same(loaded[key], made[key])
    else:
        assert loaded == made


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_prints_in_a_line_and_comes_back_whole_as_tensors(results, kind, tmp_path):
    result = results[kind]
    assert repr(result).startswith(f"<{type(result).__name__}: ") and len(repr(result)) < 200
    loaded = dqpp.load(result.save(tmp_path / "saved"))
    assert_same(loaded, result)
    assert_same(getattr(loaded, "features", {}), getattr(result, "features", {}))
    pd.testing.assert_frame_equal(loaded.to_dataframe(), result.to_dataframe(), atol=1e-7)
    figure = loaded.plot()
    assert pyplot.fignum_exists(figure.number) and figure.axes[0].lines
    pyplot.close(figure)


def test_tables_have_the_files_columns_and_are_copies(results, case, tmp_path):
    track, table = results["track"], results["track"].to_dataframe()
    pd.testing.assert_frame_equal(table, pd.read_csv(track.save(tmp_path) / "rates.csv"), check_dtype=False)
    table.loc[:, "fetal_bpm"] = 0.0
    assert track.bpm["fetal"].min() > 0
    np.testing.assert_allclose(results["bare"].to_dataframe().drop(columns="time_s").sum(axis=1), case.signal)
    assert results["separation"].to_dataframe().loc[0, ["time_s"]].item() == 7 and results["separation"].removed


def test_saving_replaces_only_when_asked_and_then_leaves_nothing_of_the_earlier_result(results, tmp_path):
    results["separation"].save(tmp_path)
    with pytest.raises(dqpp.InputError, match="exists already"):
        results["track"].save(tmp_path)
    results["track"].save(tmp_path, overwrite=True)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["rates.csv", "summary.json"]


def test_what_is_no_whole_result_is_refused(results, tmp_path):
    folder = results["bare"].save(tmp_path / "a")
    with pytest.raises(dqpp.InputError, match=r"Give one of .*a"):
        dqpp.load(tmp_path)
    (folder / "sources.csv").write_text("".join((folder / "sources.csv").read_text().splitlines(True)[:50]))
    with pytest.raises(dqpp.InputError, match="damaged"):
        dqpp.load(folder)
    (folder / "summary.json").write_text(json.dumps({"format_version": 9, "command": "track"}))
    with pytest.raises(dqpp.InputError, match="Upgrade"):
        dqpp.load(folder)


def test_a_fetal_rate_is_plotted_as_a_cardiotocogram_under_its_reference(results):
    reference = pd.DataFrame({"time_s": [0, 6, 12], "fetal_bpm": [140, 0, 150]})
    figure = results["track"].plot(reference=reference)
    lines = [line.get_xydata() for line in figure.axes[0].lines]
    pyplot.close(figure)
    assert figure.get_suptitle() == "Cardiotocogram" and figure.axes[0].get_ylim() == (50, 210)
    np.testing.assert_array_equal(lines[-1], [[0, 140], [0.1, np.nan], [0.2, 150]])
    with pytest.raises(dqpp.InputError, match="Did you mean rates"):
        results["track"].plot(chart="rate")


@pytest.mark.parametrize("clock", ["time_s", "Time (ms)", "index", "dates", "rounded", "series", "fs"])
def test_a_dataframe_is_read_as_its_array(case, clock):
    time_s, table = np.arange(len(case.signal)) / FS, pd.DataFrame({"ppg": case.signal, "note": "x"})
    given = {
        "time_s": lambda: table.assign(time_s=time_s),
        "Time (ms)": lambda: table.assign(**{"Time (ms)": (1000 * time_s).round().astype(int)}),
        "index": lambda: table.set_index(pd.Index(time_s, name="time_s")),
        "dates": lambda: table.set_index(pd.Timestamp("2024-03-01") + pd.to_timedelta(time_s, "s")),
        "rounded": lambda: table.assign(time_s=time_s.round(1)),
        "series": lambda: table.set_index(pd.to_timedelta(time_s, "s")).ppg,
        "fs": lambda: table,
    }[clock]()
    result = dqpp.separate(given, case.rates_bpm, fs=FS if clock == "fs" else None, method="masking")
    plain = dqpp.separate(case.signal, case.rates_bpm, fs=FS, method="masking")
    assert (result.fs, result.channels) == (FS, ("ppg",))
    torch.testing.assert_close(result.sources["fetal"].flatten(), plain.sources["fetal"])


def test_a_dataframes_missing_rows_are_gaps_and_a_track_serves_as_rates(case, results):
    table = dqpp.Recording(case.signal, FS, "ppg").to_dataframe().drop(range(200, 210))
    result = dqpp.separate(table, results["track"], method="masking")
    assert result.residual[0].isnan().nonzero().flatten().tolist() == list(range(200, 210))
    torch.testing.assert_close(result.rates_bpm["fetal"][FS::FS], results["track"].bpm["fetal"])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"ppg": range(9)}, "fs=100"),
        ({"time_s": [0, 2, 1], "ppg": range(3)}, "backwards"),
        ({"time_s": np.arange(30) ** 2, "ppg": range(30)}, "not evenly spaced"),
        ({"time_s": range(3), "ppg": "x"}, "no column of numbers"),
    ],
)
def test_a_dataframe_that_leaves_its_rate_in_doubt_is_refused(table, cause):
    with pytest.raises(dqpp.InputError, match=cause):
        dqpp.track(pd.DataFrame(table))
