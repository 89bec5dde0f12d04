import pytest

import dqpp
from dqpp import InputError, InputWarning


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None):
        (tmp_path / "rates.csv").write_text(text)
        traces = dqpp.read_rates(tmp_path / "rates.csv", columns)
        return {name: (times.tolist(), bpm.tolist()) for name, (times, bpm) in traces.items()}

    return read


@pytest.mark.parametrize(
    "text",
    [
        "time_s,fetal_bpm,fetal_confidence\n0,140,1\n30,141.5,0.5\n",
        " Time [ms]; Fetal_BPM\n0;140\n30000;141,5\n",
        "time_min,fetal (bpm)\n0,140\n0.5,141.5\n",
        "time,fetal\ns,bpm\n0,140\n30,141.5\n",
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
