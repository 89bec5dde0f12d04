from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dqpp import InputError, InputWarning

CLEAN = "time_s,red,ir\n0.00,1.5,-20\n0.02,0.25,30\n0.04,2.5,10\n0.06,0.5,40\n"
VALUES = [[1.5, 0.25, 2.5, 0.5], [-20, 30, 10, 40]]


def stamped(header, stamps):
    return f"{header},ppg\n" + "".join(f"{stamp},{row * 7 % 11}\n" for row, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("time_s,ppg\n", "no rows of numbers"),
        ("time_s,ppg\n0,1\n", "too short"),
        (b"\x89PNG\r\n\x1a\n\0\0\x01", "not a text file"),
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
        (stamped("time", range(0, 12_500, 250)), "0.004 Hz, in milliseconds 4 Hz"),
        (stamped("time_ticks", range(0, 500, 10)), "0.1 Hz, in milliseconds 100 Hz"),
        (stamped("seconds", range(50)), "may count samples"),
        (stamped("Sample", range(50)), "no time column"),
    ],
)
def test_doubt_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=f"ward3.csv.*{cause}"):
        read(content)


def test_a_start_time_above_the_samples_is_not_a_sample(read):
    with pytest.raises(InputError, match="start time"):
        read("1560279825.00\n512\n1\n5\n2\n", fs=64)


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


@pytest.mark.parametrize(("unit", "per_s"), [("seconds", 1), ("milliseconds", 1e3), ("microseconds", 1e6)])
def test_the_one_unit_that_is_plausible_is_taken_and_said(read, unit, per_s):
    with pytest.warns(InputWarning, match=f"no unit. As {unit} it gives 30 Hz"):
        recording = read(stamped("time", (60 + np.arange(300)) / 30 * per_s))
    assert (recording.fs, recording.start_s) == (30, pytest.approx(2))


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


@pytest.mark.parametrize(
    ("first", "form", "clock_s"),
    [
        ("2024-03-05 23:59:58", "%Y-%m-%dT%H:%M:%S.%f", 1709683198),
        ("2024-03-05 23:59:58", "%Y-%m-%d %H:%M:%S.%f+05:30", 1709683198 - 19800),
        ("2024-03-05 23:59:58", "%Y/%m/%d %H:%M:%S", 1709683198),
        ("2024-03-05 23:59:58", "%d-%b-%Y %H:%M:%S.%fZ", 1709683198),
        ("2024-03-05 23:59:58", "%d.%m.%Y %H:%M:%S,%f", 86398),
        ("2024-03-05 23:59:58", "%m/%d/%Y %I:%M:%S.%f %p", 86398),
        ("2024-03-12 23:59:58", "%d/%m/%y %H:%M:%S.%f", 86398),
        ("2024-01-31 23:59:58", "'[%H:%M:%S.%f %d/%m/%Y]'", 1706745598),
        ("2024-03-05 23:59:58", "%H:%M:%S.%f", 86398),
        ("2024-03-05 00:00:00", "0 days %H:%M:%S.%f", None),
        ("2024-03-05 00:00:00", "%M:%S.%f", None),
    ],
)
def test_clock_times_and_dates_run_through_midnight(read, first, form, clock_s):
    moments = [datetime.fromisoformat(first) + timedelta(seconds=row / 50) for row in range(1500)]
    recording = read("When;ppg\n" + "".join(f"{moment:{form}};{row % 7}\n" for row, moment in enumerate(moments)))
    assert (recording.fs, recording.start_s, recording.clock_s) == (50, 0, clock_s)
    assert recording.data.tolist() == [[row % 7 for row in range(1500)]]


def test_a_date_in_a_column_of_its_own_is_no_channel(read):
    recording = read("".join(f"2024-03-05 10:00:{row / 20:06.3f} {row % 7}\n" for row in range(100)))
    assert (recording.fs, recording.channels) == (20, ("3",))


def test_two_numbers_that_may_be_hours_or_minutes_are_refused(read):
    text = stamped("Time", [f"10:{row:02}" for row in range(30)])
    with pytest.raises(InputError, match=r"'10:00' on line 2.*not a clear time"):
        read(text)
    with pytest.warns(InputWarning, match="unusual"):
        assert read(text.replace("Time", "Time (hh:mm)")).fs == pytest.approx(1 / 60)


@pytest.mark.parametrize("per_s", [1, 10**3, 10**6, 10**9])
def test_a_unix_time_shows_its_unit(read, per_s):
    recording = read(stamped("timestamp", [(1_700_000_000 + row / 50) * per_s for row in range(500)]))
    assert (recording.fs, recording.start_s) == (50, pytest.approx(1.7e9, abs=1e-3))


def test_stamps_that_come_in_packets_give_the_rate_of_the_samples(read):
    rows = np.r_[:1000, 1200:3000]
    with pytest.warns(InputWarning, match="bursts"):
        recording = read(stamped("time_ms", rows // 10 * 40 + rows % 10 * 0.1))
    assert recording.fs == 250
    assert np.flatnonzero(np.isfinite(recording.data[0])).tolist() == rows.tolist()


@pytest.mark.parametrize("fs", [64, 125, 128])
def test_a_few_whole_seconds_give_the_exact_rate(read, fs):
    assert read(stamped("time_s", (np.arange(6 * fs) + 20) // fs)).fs == fs


def test_stamps_too_coarse_for_their_number_are_named(read):
    with pytest.warns(InputWarning, match="too few and too coarse"):
        read(stamped("time_s", np.arange(200) // 125))


def test_jitter_may_step_back(read):
    with pytest.warns(InputWarning, match="step back"):
        recording = read(stamped("time_ms", np.random.default_rng(0).normal(10 * np.arange(3000), 5)))
    assert (recording.fs, recording.data.tolist()) == (100, [[row * 7 % 11 for row in range(3000)]])


@pytest.mark.parametrize("seed", range(3))
def test_back_dated_chunks_in_text_keep_their_pause(read, seed):
    rows = np.r_[:4000, 4500:9000]
    with pytest.warns(InputWarning, match="step back"):
        recording = read(stamped("time_ms", 2 * rows + np.random.default_rng(seed).normal(0, 5, 170).repeat(50)))
    assert recording.fs == pytest.approx(500, rel=1e-3)
    np.testing.assert_allclose(np.flatnonzero(np.isfinite(recording.data[0])), rows, atol=3)


@pytest.mark.parametrize(
    "note", ["# Sample Rate = 250 Hz", "Sampling frequency (Hz),250", "fs: 0.25 kHz", "% sampled at 250", "fs_hz=250.0"]
)
def test_a_stated_rate_is_used_unless_one_is_given(read, note):
    assert read(f"{note}\nred,ir\n1,2\n5,1\n2,7\n").fs == 250
    with pytest.warns(InputWarning, match="states 250 Hz, but fs=100"):
        assert read(f"{note}\n1\n5\n2\n", fs=100).data.tolist() == [[1, 5, 2]]


@pytest.mark.parametrize("note", ["Sample rate: 4 ms", "Sample rate: 1,000 Hz", "fs=25\nfs=250", "offs=3"])
def test_a_rate_that_is_not_stated_clearly_is_asked_for(read, note):
    with pytest.raises(InputError, match="fs=100"):
        read(f"{note}\nppg\n1\n5\n2\n")


def test_stamps_that_contradict_the_file_are_named(read):
    with pytest.warns(InputWarning, match="states 100 Hz, but column time_s gives 50 Hz"):
        assert read("# fs=100\n" + CLEAN).fs == 50
    with pytest.warns(InputWarning, match="time_b_s runs at another pace"):
        read("time_a_s,time_b_s,ppg\n" + "".join(f"{row / 50},{row / 25},{row % 7}\n" for row in range(500)))


def test_a_counter_that_goes_up_by_two_leaves_no_gaps(read):
    recording = read(stamped("Sample Index", [row % 256 for row in range(0, 1200, 2)]), fs=125)
    assert (recording.channels, np.isfinite(recording.data).sum(), recording.data.size) == (("ppg",), 600, 600)


def test_a_slow_signal_that_rises_at_first_is_no_clock(read):
    breath = np.sin(np.arange(9000) / 1500).round(6)
    assert read("".join(f"{value}\n" for value in breath), fs=8000).data.tolist() == [breath.tolist()]


def test_wearables_and_boards_are_read_as_they_write(read):
    wrist = read("1560279825.00, 1560279825.00\n32.0, 32.0\n1,2\n5,1\n2,7\n")
    assert (wrist.fs, wrist.clock_s, wrist.data.tolist()) == (32, 1560279825, [[1, 5, 2], [2, 1, 7]])
    bank = read("'sample interval','II'\n'0.00277778 sec','mV'\n0,1.5\n1,2\n2,1\n")
    assert (bank.fs, bank.channels, bank.units) == (360, ("II",), ("mV",))
    rows = "".join(
        f"{n % 256}, {n % 7}.5, {n % 5}.5, 0.04, {1557936053329 + n // 9 * 36}\n" for n in range(600) if n != 9
    )
    top = "%OpenBCI Raw EXG Data\n%Number of channels = 2\n%Sample Rate = 250 Hz\n"
    board = read(f"{top}Sample Index, EXG 0, EXG 1, Accel 0, Timestamp\n{rows}")
    assert (board.fs, board.channels, board.units) == (250, ("EXG 0", "EXG 1"), ("uV", "uV"))
    assert np.flatnonzero(np.isnan(board.data[0])).tolist() == [9]


@pytest.mark.parametrize(
    ("adc", "counts", "volts"),
    [
        ("ads1299", [2**22, -(2**23), 2**24 - 2**21], [4.5 / 48, -4.5 / 24, -4.5 / 96]),
        ("ADS1299:2", ["0x400000", "0x800000", "0x000000"], [1.125, -2.25, 0]),
        ("afe4404", [2**20, -(2**21), 2**24 - 2**19], [0.6, -1.2, -0.3]),
    ],
)
def test_counts_become_volts(read, adc, counts, volts):
    recording = read("".join(f"{count}\n" for count in counts), fs=250, adc=adc)
    assert (recording.data[0].tolist(), recording.units) == (pytest.approx(volts), ("V",))


@pytest.mark.parametrize(
    ("text", "adc", "cause"),
    [
        ("1.5\n2\n1\n", "ads1299", "1.5, no 24-bit count"),
        ("1\n99999999\n1\n", "afe4404", "no 24-bit count"),
        ("ecg [mV]\n1\n2\n1\n", "ads1299", "in mV already"),
        ("1\n2\n1\n", "ads1299:5", "gain of 1, 2, 4"),
    ],
)
def test_what_is_no_count_is_not_converted(read, text, adc, cause):
    with pytest.raises(InputError, match=cause):
        read(text, fs=250, adc=adc)
