from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dqpp
from dqpp import InputError, InputWarning, notices

SHARED = Path(__file__).parents[3] / "shared"
CLEAN = "time_s,red,ir\n0.00,1.5,-20\n0.02,0.25,30\n0.04,2.5,10\n0.06,0.5,40\n"
VALUES = [[1.5, 0.25, 2.5, 0.5], [-20, 30, 10, 40]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("recordings") / "ward3.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dqpp.read(path, **options)

    return read


def stamped(header, stamps):
    return f"{header},ppg\n" + "".join(f"{stamp},{row * 7 % 11}\n" for row, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("Messung März\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n") + ",,,\n",
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("time_s,red,ir", "Time,red,ir\n[s],V,V"),
        "# exported, today\nWard 3,,\n\n" + CLEAN,
        "# " + CLEAN,
    ],
)
def test_ways_of_saving_read_alike(read, content):
    recording = read(content)
    assert (recording.fs, recording.channels, recording.data.tolist()) == (50, ("red", "ir"), VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("time_s,ppg\n", "no rows of numbers"),
        ("time_s,ppg\n0,1\n", "too short"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not a text file"),
        ("ppg\n1\n5\n2\n", "no time column.*fs=100"),
        (CLEAN.replace("0.25", "oops"), "'oops' on line 3, in column red"),
        (CLEAN.replace("0.00", "ca. 0"), "'ca. 0' on line 2"),
        (CLEAN.replace("0.04", "0.01"), "run backwards.*line 4"),
        (CLEAN.replace("0.04", ""), "no time.*line 4"),
        (CLEAN.replace("0.06", "9000"), "gaps over 10 times"),
        (CLEAN.replace(".", ","), "more cells"),
        (CLEAN.replace("ir", "red"), r"red \(column 2\), red \(column 3\)"),
        ('time_s,a,ir\n0,1,"1,200"\n0.1,4,"1,300"\n0.2,2,"1,250"\n', "'1,200' on line 2"),
        ("time_ms;ir\n0;1,200\n10;1,300\n20;1,250\n", "decimals or thousands"),
        (stamped("time", range(0, 500, 10)), "0.1 Hz, in milliseconds 100 Hz"),
        (stamped("seconds", range(50)), "may count samples"),
        (stamped("Sample", range(50)), "no time column"),
        (stamped("time_ms", [*range(0, 3000, 10), *range(3000, 6000, 13)]), "not evenly spaced"),
    ],
)
def test_doubt_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"ward3.csv.*{cause}"):
        read(content)


def test_a_start_time_above_the_samples_is_not_a_sample(read):
    with pytest.raises(InputError, match="start time"):
        read("1560279825.00\n64.0\n1\n5\n2\n", fs=64)


@pytest.mark.parametrize(
    ("header", "fs", "stamp"),
    [
        ("Time [s]", 125, lambda t: f"{t:.5g}"),  # as BIDMC: coarser from 100 s on, where stamps repeat
        ("time_s", 80, lambda t: f"{t:.2f}"),  # looks like 100 Hz with every fifth sample lost
        ("time_s", 60, lambda t: f"{t:.2f}"),
        ("time_s", 50, lambda t: f"{t // 1:.0f}"),
        ("time_s", 124.945, lambda t: f"{t:.6f}"),
        ("timestamp_s", 100, lambda t: f"{1.7e9 + t:.2f}"),
        ("TIMESTAMP_MS", 64, lambda t: f"{1000 * t:.0f}"),
        ("time (ms)", 1000, lambda t: f"{1000 * t:.0f}"),
        ("t_us", 100, lambda t: f"{1e6 * t + 3000 * np.sin(1e4 * t):.0f}"),
    ],
)
def test_imperfect_stamps_give_the_true_rate_and_no_gaps(read, header, fs, stamp):
    recording = read(stamped(header, [stamp(row / fs) for row in range(14_000)]))
    assert recording.fs == fs
    assert recording.data.tolist() == [[row * 7 % 11 for row in range(14_000)]]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    fs=st.sampled_from([30, 64, 80, 100, 125, 250]),
    gaps=st.lists(st.tuples(st.integers(20, 700), st.integers(1, 200)), max_size=4),
)
def test_rows_that_were_left_out_become_gaps_in_place(read, fs, gaps):
    there = np.ones(1000, bool)
    for start, length in gaps:
        there[start : start + length] = False
    recording = read(stamped("time_s", [f"{row / fs:.4f}" for row in np.flatnonzero(there)]))
    assert recording.fs == fs
    assert np.isfinite(recording.data[0]).tolist() == there.tolist()


def test_frequent_single_losses_do_not_lower_the_rate(read):
    there = np.r_[True, np.random.default_rng(0).random(3000) > 0.1, True]
    with pytest.warns(InputWarning, match="many short gaps"):
        recording = read(stamped("time_ms", 10 * np.flatnonzero(there)))
    assert recording.fs == 100
    assert np.isfinite(recording.data[0]).tolist() == there.tolist()


@pytest.mark.parametrize("jitter_ms", [3, 10, 30])
def test_jitter_of_several_samples_is_not_a_gap(read, jitter_ms):
    rows = np.r_[:3000, 3200:6000]
    recording = read(stamped("time_ms", np.sort(np.random.default_rng(0).normal(10 * rows, jitter_ms))))
    assert recording.fs == 100
    assert np.flatnonzero(np.isfinite(recording.data[0])).tolist() == rows.tolist()


def test_a_given_rate_removes_the_gaps_that_rounding_feigns(read):
    rows = np.flatnonzero(np.random.default_rng(0).random(3000) > 0.005)
    with pytest.warns(InputWarning, match="gives 100 Hz, but fs=80"):
        recording = read(stamped("time_s", (rows / 80).round(2)), fs=80)
    assert recording.data.shape[1] == pytest.approx(3000, rel=0.01)


def test_a_gap_among_rounded_stamps_is_found(read):
    rows = [*range(2000), *range(2100, 4000)]
    recording = read(stamped("time_s", [f"{row / 125:.2f}" for row in rows]))
    assert recording.fs == 125
    assert np.flatnonzero(np.isfinite(recording.data[0])).tolist() == rows


def test_given_rate_wins_with_a_warning_only_where_the_file_disagrees(read):
    with pytest.warns(InputWarning, match="gives 50 Hz, but fs=100"):
        assert read(CLEAN, fs=100).fs == 100
    assert read(CLEAN, fs=50).fs == 50
    assert read(stamped("time", range(2000, 2500, 10)), fs=100).start_s == 2


def test_assuming_seconds_is_said(read):
    with pytest.warns(InputWarning, match="no unit.*50 Hz"):
        assert read(CLEAN.replace("time_s", "time")).fs == 50


def test_a_counter_is_no_signal_but_shows_losses(read):
    recording = read(stamped("id", [row % 256 for row in range(600) if row != 300]), fs=100)
    assert recording.channels == ("ppg",)
    assert np.flatnonzero(np.isnan(recording.data[0])).tolist() == [300]


def test_a_blank_line_without_a_clock_is_a_missing_sample(read):
    np.testing.assert_array_equal(read("ppg\n1\n\n5\nNaN\n2\n\n", fs=10).data, [[1, np.nan, 5, np.nan, 2]])


def test_channels_are_chosen_by_name(read):
    assert read(CLEAN, channels=["IR", "red"]).data.tolist() == VALUES[::-1]
    assert read(CLEAN.replace("red,ir", "740,850"), channels=["850"]).data.tolist() == VALUES[1:]
    with pytest.raises(InputError, match=r"Did you mean red\? Choose from: red, ir"):
        read(CLEAN, channels=["rad"])


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    body=st.lists(st.sampled_from([*'0123456789,,;.\n\n\n\t -"#e', "nan", "inf", "x"]), max_size=40).map("".join),
    header=st.sampled_from(["", "time_s,ppg\n", "n;ppg\n"]),
    fs=st.sampled_from([None, 100]),
)
def test_any_text_gives_a_recording_or_our_own_error(read, body, header, fs):
    try:
        with notices.collect():
            recording = read(header + body, fs=fs)
    except InputError:
        return
    assert recording.fs > 0 and len(recording.channels) == len(recording.data)


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the real recordings")
def test_real_recordings():
    bidmc = dqpp.read(SHARED / "data/bidmc/bidmc_01_Signals.csv", ["PLETH"])
    assert (bidmc.fs, bidmc.data.shape, np.isnan(bidmc.data).sum()) == (125, (1, 60_001), 0)
    smartcare = dqpp.read(SHARED / "data/smartcare/ppg_smartcare.csv")
    assert (smartcare.fs, np.isnan(smartcare.data[0]).sum()) == (100, 173)
    assert "COUNTER" not in smartcare.channels
