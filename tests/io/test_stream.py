"""Live input: rows of text, and Lab Streaming Layer with a stand-in for its library."""

import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dqpp import InputError
from dqpp.io.stream import in_place, open_stream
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


@pytest.mark.parametrize("end", [b"\r", b"\r\n", b"\n\r", b"\r\r\n"])
@pytest.mark.parametrize("size", [1, 2, 100])
def test_lines_end_in_any_way_and_come_in_any_pieces(end, size):
    source = io.BytesIO(end.join([b"ppg", b"1", b"25", b"3", b""]))
    names, samples = open_stream(SimpleNamespace(read1=lambda _: source.read(size)), None, 100)
    assert (names, next(samples), source.tell() < 16 or size == 100) == (["ppg"], [1], True)
    assert list(samples) == [[25], [3]]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("true", [98.2, 99.6, 100, 101.5])
def test_a_rate_that_is_a_little_off_is_named_and_a_loss_is_not(true, seed):
    rows = np.r_[:2000, 2030:6000]
    stamps = rows / true + np.random.default_rng(seed).exponential(0.01, len(rows))
    with notices.collect() as warned:
        assert len(list(in_place(((stamp, [0]) for stamp in stamps), 100))) == len(rows)
    named = [float(message.rpartition("fs=")[2][:-1]) for message in warned]
    assert named == pytest.approx([true] * (true != 100), abs=0.15)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_serial_port_is_not_shared_and_its_silence_is_named(monkeypatch):
    monkeypatch.setattr(feeds, "_SILENCE_S", 0.02)
    device, port = os.openpty()
    with open(device, "wb", 0) as sender, open(port, "rb"), feeds._serial(os.ttyname(port), 9600) as reader:
        with pytest.raises(InputError, match="close other programs"):
            feeds._serial(os.ttyname(port), 9600)
        with notices.collect(lambda _: sender.write(b"1\n")) as warned:
            assert reader.read1(1) == b"1"
    assert "has sent nothing" in warned[0]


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
        open_feed.fs, open_feed.library = feed.fs, library
        return samples

    return open_feed


@pytest.mark.parametrize("catching_up_s", [0, 1e-5, 0.005])
def test_samples_that_come_late_are_not_lost(lsl, catching_up_s):
    late = np.where(ROWS < 100, 0, 1.8 + (ROWS - 100) * catching_up_s)
    assert lsl(ROWS, np.maximum(ROWS / 100, late)) == ROWS.tolist()


def test_samples_that_never_come_are_a_gap_even_just_before_the_end(lsl):
    rows = np.r_[:100, 200:220, 295:300]
    np.testing.assert_array_equal(lsl(rows, rows / 100), only(rows))


def test_a_stream_has_the_rate_of_its_stamps(lsl):
    rows = np.arange(1500)
    stamps = (rows[9::10] / 101.5 + np.random.default_rng(0).exponential(0.002, 150))[:, None] - np.arange(10)[
        ::-1
    ] / 100
    with notices.collect() as warned:
        assert lsl(rows, stamps.ravel()) == rows.tolist()
    assert lsl.fs == pytest.approx(101.5, abs=0.1) and len(warned) == 1


def test_a_laboratorys_configuration_is_not_overruled(lsl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LSLAPICFG", raising=False)
    monkeypatch.setattr(feeds, "_LSL_CONFIGS", feeds._LSL_CONFIGS[:1])
    for is_overruled in (True, False):
        lsl(ROWS, ROWS / 100)
        assert lsl.library.set_config_content.called == is_overruled
        Path("lsl_api.cfg").touch()


def test_two_streams_of_one_name_are_told_apart_by_their_source(lsl):
    assert len(lsl(ROWS, ROWS / 100, "two", ["one", "two"])) == 300
    with pytest.raises(InputError, match="2 LSL streams called 'probe', with the source ids 'one', 'two'"):
        lsl(ROWS, ROWS / 100, sources=["one", "two"])
