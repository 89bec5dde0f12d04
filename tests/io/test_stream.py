"""Live input: rows of text, and Lab Streaming Layer with a stand-in for its library."""

import io
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dqpp import InputError
from dqpp.io.stream import open_stream
from dqpp.io.time.live import in_place
from dqpp.monitor import feeds
from dqpp.validation import notices

ROWS = np.arange(300)


def streamed(content, channels=None, **options):
    with notices.collect():
        names, samples = open_stream(io.BytesIO(content), channels, 100, **options)
        return names, np.array(list(samples))


def only(rows, length=300):
    """Each of those rows' number in its place, and NaN in the others."""
    return np.where(np.isin(np.arange(length), rows), np.arange(length), np.nan)


@settings(deadline=None, derandomize=True, database=None, max_examples=60)
@given(
    damaged=st.dictionaries(st.sampled_from([0, 1, 30, 31, 99, 299]), st.integers(0, 2**32), max_size=2),
    unread=st.sampled_from([range(0), range(40, 41), range(100, 200)]),
    lost=st.sampled_from([range(0), range(210, 280)]),
    clock=st.sampled_from([("ms", 10, 2**16), ("us", 10_000, 2**32), ("us", 10_000, 2**30)]),
    wrap=st.sampled_from([20, 150, 250, 5000]),
)
def test_a_fault_costs_only_its_own_samples(damaged, unread, lost, clock, wrap):
    unit, step, period = clock
    lines = [
        "ERR" if n in unread else f"{damaged.get(n, (n - wrap) * step % period)},{n}" for n in ROWS if n not in lost
    ]
    samples = streamed("\n".join([f"time_{unit},ppg", *lines]).encode())[1]
    np.testing.assert_array_equal(samples[:, 0], only(np.setdiff1d(ROWS, [*unread, *lost])))


def test_a_clock_that_is_set_back_loses_nothing_and_one_that_leaps_ends_the_run():
    assert len(list(in_place(((n % 200 / 100 + 50, [n]) for n in ROWS), 100))) == 300
    with pytest.raises(InputError, match="jumps by 7200 s"):
        list(in_place(((n / 100 + 7200 * (n > 99), [n]) for n in ROWS), 100))


@pytest.mark.parametrize(
    "start",
    [
        b"\0\r\n\xff\xfe\x03l\r\x9c\n",
        b"ets Jun  8 2016 00:22:57\nrst:0x1 (POWERON_RESET),boot:0x13\nmode:DIO, clock div:1\n",
        b"7\n",
        b"\0\x0099,1\n",
    ],
)
@pytest.mark.parametrize("header", [b"", b"a,b\n", b"\0\xf8a,b\n"])
def test_noise_before_the_rows(start, header):
    samples = streamed(start + header + b"1,2\n3,\0\xff4\n5,6\n", ["b" if header else "2"])[1]
    np.testing.assert_array_equal(samples[:, 0], [2, np.nan, 6])


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (b'"red","ir"\n1,2\n3,4\n', ["red", "ir"]),
        (b'"time_s","740","850"\n"0","1","2"\n"0.01","3","4"\n', ["740", "850"]),
        (b'"740","850"\n1,2\n3,4\n', ["740", "850"]),
        (b'"red, raw" "ir 1"\n1 2\n3 4\n', ["red, raw", "ir 1"]),
        (b"d=7\nred=1 ir=2\nbattery=80\nred=3 ir=4\n", ["red", "ir"]),
        (b"10:15:00.000 -> red,ir\n10:15:00.010 -> 1,2\n10:15:00.020 -> 3,4\n", ["red", "ir"]),
    ],
)
@pytest.mark.parametrize("midway", [False, True])
def test_headers_and_labels(content, names, midway):
    found, samples = streamed(content, midway=midway)
    assert (found, samples.tolist()) == (names, [[1, 2], [3, 4]])


def test_half_a_row_is_dropped():
    assert streamed(b"9,2\n19,3\n18,4\n", ["1"], midway=True)[1].tolist() == [[19], [18]]


@pytest.fixture
def lsl(monkeypatch):
    """Open a stream called probe, at 100 Hz, that sends its rows' numbers with these stamps and then nothing."""
    monkeypatch.setattr(feeds, "_SILENCE_S", 0.01)

    def open_feed(rows, stamps, name="probe", sources=("one",)):
        library, chunks = MagicMock(), iter([(rows[:, None].tolist(), list(stamps))])
        library.resolve_streams.return_value = [
            SimpleNamespace(name=lambda: "probe", uid=source.upper, source_id=source.lower) for source in sources
        ]
        inlet = library.StreamInlet.return_value
        inlet.pull_chunk = lambda timeout: next(chunks, ([], []))
        inlet.info().channel_count.return_value, inlet.info().nominal_srate.return_value = 1, 100
        inlet.info().desc().child().child().child_value.return_value = "ppg"
        monkeypatch.setitem(sys.modules, "pylsl", library)
        keys = dict.fromkeys(["channels", "fs", "motion", "motion_file", "motion_fs"])
        feed, samples = feeds.open_feed(Path(f"lsl:{name}"), keys), []
        with pytest.raises(InputError, match=r"has sent nothing for 0\.01 s"):
            samples.extend(value for (value,) in feed.samples)
        return samples

    return open_feed


@pytest.mark.parametrize("catching_up_s", [0, 1e-5, 0.005])
def test_samples_that_come_late_are_not_lost(lsl, catching_up_s):
    late = np.where(ROWS < 100, 0, 1.8 + (ROWS - 100) * catching_up_s)
    assert lsl(ROWS, np.maximum(ROWS / 100, late)) == ROWS.tolist()


def test_samples_that_never_come_are_a_gap_even_just_before_the_end(lsl):
    rows = np.r_[:100, 200:220, 295:300]
    np.testing.assert_array_equal(lsl(rows, rows / 100), only(rows))


def test_two_streams_of_one_name_are_told_apart_by_their_source(lsl):
    assert len(lsl(ROWS, ROWS / 100, "two", ["one", "two"])) == 300
    with pytest.raises(InputError, match="2 LSL streams called 'probe', with the source ids 'one', 'two'"):
        lsl(ROWS, ROWS / 100, sources=["one", "two"])
