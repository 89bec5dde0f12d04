import numpy as np
import pytest

import dqpp
from dqpp import InputError, InputWarning
from dqpp.io.formats.wfdb import library


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None, **options):
        (tmp_path / "rates.csv").write_text(text)
        traces = dqpp.read_rates(tmp_path / "rates.csv", columns, **options)
        return {name: (times.tolist(), bpm.tolist()) for name, (times, bpm) in traces.items()}

    return read


@pytest.mark.parametrize(
    "text",
    [
        "time_s,fetal_bpm,fetal_confidence\n0,140,1\n30,141.5,0.5\n",
        " Time [ms]; Fetal_BPM\n0;140\n30000;141,5\n",
        "time_min,fetal (bpm)\n0,140\n0.5,141.5\n",
        "time,fetal\ns,bpm\n0,140\n30,141.5\n",
        "Ward 3\n\nElapsed time\tFetal [1/min]\t\n0:00:00\t140\t\n0:00:30\t141.5\t\nEnd\n",
        "time_s,fetal_bpm\ns,-\n0,140\n\n30,141.5\n",
    ],
)
def test_bpm_columns_name_the_sources(read, text):
    assert read(text) == {"fetal": ([0, 30], [140, 141.5])}


def test_other_columns_are_named_by_the_caller(read):
    text = "Time [s], HR, PULSE, RESP\n0,94,93,25\n1,95,92,24\n"
    assert read(text, {"breath": "RESP"}) == {"breath": ([0, 1], [25, 24])}
    with pytest.raises(InputError, match=r"rate_columns=.*Choose from: HR, PULSE, RESP"):
        read(text)


def test_times_without_a_unit_are_never_assumed_silently(read):
    with pytest.warns(InputWarning, match="taken as seconds"):
        assert read("time,a_bpm\n0,60\n1,61\n")["a"][0] == [0, 1]
    with pytest.raises(InputError, match="states no unit"):
        read("time,a_bpm\n0,60\n1000,61\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a_bpm\n60\n61\n", "no time column"),
        ("time_s,a_bpm\n0,60\n2,61\n1,62\n", "backwards on line 4"),
        ("time_s,a_bpm\n0,fast\n1,61\n", "'fast' on line 2"),
        ("time_s,a_bpm,A_bpm\n0,60,70\n1,61,71\n", "two columns"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "columns", "options"),
    [
        ("time_s,source\n1,fetal\n1.5,Fetal\n1.9,fetal\n", None, {}),
        ("fetal_beats_s\n1\n1.5\n1.9\n", None, {}),
        ("n;Fetal R peaks [ms]\n1;1000\n2;1500\n3;1900\n", None, {}),
        ("time_s\n1\n1.5\n1.9\n", {"fetal": "time_s"}, {}),
        ("1000\n1500\n1900\n", {"fetal": "1"}, {"fs": 1000}),
        ("a [sample no],b [sample no]\n100,3\n150,9\n190,\n", {"fetal": "a"}, {"fs": 100}),
    ],
)
def test_beat_times_give_a_rate_between_each_two(read, text, columns, options):
    expected = (pytest.approx([1, 1.25, 1.7, 1.9]), pytest.approx([120, 120, 150, 150]))
    assert read(text, columns, **options) == {"fetal": expected}


def test_missed_and_false_beats_are_losses_not_rates(read):
    beats = sorted({*np.arange(0, 20, 0.5), 12.1} - {5.0})
    times, bpm = np.array(read("fetal_beat_s\n" + "".join(f"{beat}\n" for beat in beats))["fetal"])
    assert times[np.isnan(bpm)] == pytest.approx([5, 12.05, 12.3]) and set(bpm[np.isfinite(bpm)]) == {120}


def test_beats_of_an_unknown_source_or_unit_are_refused(read):
    with pytest.raises(InputError, match=r"seems to list beats.*does not say whose"):
        read("time_s\n1\n1.5\n1.9\n")
    with pytest.raises(InputError, match="counts samples"):
        read("fetal_beat_sample\n100\n150\n190\n")


def test_intervals_are_not_rates(read):
    with pytest.raises(InputError, match="holds durations"):
        read("time_s,rr_ms\n0,430\n1,431\n2,429\n", {"fetal": "rr_ms"})


def test_rates_that_only_rise_are_not_beats(read):
    assert read("time_s,HR\n0,140\n30,141\n60,142\n", {"fetal": "HR"}) == {"fetal": ([0, 30, 60], [140, 141, 142])}


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_wfdb_annotations_that_are_beats_give_a_rate(tmp_path):
    library().wrann("a01", "fqrs", np.array([500, 600, 750, 950]), ["N", "~", "N", "N"], fs=500, write_dir=tmp_path)
    assert dqpp.read_rates(tmp_path / "a01.fqrs")["fetal"][1] == pytest.approx([120, 120, 150, 150])


def test_seconds_that_may_count_samples_are_named(read):
    text = "seconds,FHR\n" + "".join(f"{row},{140 + row % 3}\n" for row in range(40))
    with pytest.warns(InputWarning, match="goes up by 1 a row"):
        assert read(text, {"fetal": "FHR"})["fetal"][0][-1] == 39
    assert read(text, {"fetal": "FHR"}, fs=4)["fetal"][0][-1] == 9.75


def test_clock_times_meet_the_recordings(read):
    recording = dqpp.Recording([1, 2], 1, clock_s=36_000)
    assert read("Time,a_bpm\n09:59:50,60\n10:00:20,61\n", recording=recording)["a"][0] == [-10, 20]
