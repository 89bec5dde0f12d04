"""XDF, AcqKnowledge and TDMS."""

import gzip
import struct
import sys
import zlib

import numpy as np
import pytest
from benchmarks.reading import acq_bytes, xdf_chunk, xdf_stream
from nptdms import ChannelObject, TdmsWriter

import dqpp
from dqpp import InputError, InputWarning
from dqpp.io import limits
from dqpp.validation import notices

COUNTS = np.random.default_rng(0).integers(-100, 100, size=(2, 600))
TIME_S = np.arange(600) / 100
MARKERS = b"<info><name>keys</name><channel_count>1</channel_count><nominal_srate>0</nominal_srate>"
MARKERS = xdf_chunk(2, struct.pack("<I", 9) + MARKERS + b"<channel_format>string</channel_format></info>")


def xdf(stamps=TIME_S, fs=100, others=b""):
    return b"XDF:" + MARKERS + xdf_stream(1, "probe", fs, ["red", "ir"], stamps, COUNTS[:, : len(stamps)]) + others


def acq(packed=False):
    return acq_bytes(100, [("ECG", 1, COUNTS[0]), ("Resp", 4, COUNTS[1, :150]), ("PPG", 1, COUNTS[1])], packed)


@pytest.fixture
def read(tmp_path):
    def read(content, name, *channels, **options):
        (tmp_path / name).write_bytes(content)
        return dqpp.read(tmp_path / name, channels or None, **options)

    return read


@pytest.fixture
def tdms(tmp_path):
    start = {"wf_start_time": np.datetime64("2024-03-01T10:00:00"), "wf_start_offset": 2.0, "unit_string": "V"}
    with TdmsWriter(path := tmp_path / "made.tdms") as writer:
        for part in (slice(0, 300), slice(300, 600)):
            dates = np.datetime64("2024-03-01T10:00:00") + np.arange(600)[part] * np.timedelta64(20, "ms")
            objects = [
                ChannelObject("daq", "ai.0", COUNTS[0, part], {"wf_increment": 0.01, **start}),
                ChannelObject("daq", "slow", COUNTS[1, part][::4], {"wf_increment": 0.04}),
                ChannelObject("log", "When", dates),
                ChannelObject("log", "ppg", COUNTS[1, part] / 2),
                ChannelObject("log", "note", ["a", "b"]),
            ]
            writer.write_segment(objects)
    return path.read_bytes()


def test_xdf_streams_are_on_the_recorders_clock_and_keep_their_gaps(read):
    rows = np.r_[:200, 260:600]
    jittered = TIME_S[rows] + np.random.default_rng(0).normal(0, 0.001, len(rows))
    content = xdf(jittered, others=xdf_stream(2, "belt", 25, [], 1 + 4 * TIME_S[:150], COUNTS[:1, :150]))
    probe, belt = read(content, "a.xdf", "probe"), read(gzip.compress(content), "a.xdfz", "belt")
    assert (probe.channels, probe.units, probe.fs) == (("probe.red", "probe.ir"), ("mV", "mV"), 100)
    assert np.flatnonzero(np.isfinite(probe.data[0])).tolist() == rows.tolist()
    assert probe.data[:, rows].tolist() == COUNTS[:, :540].tolist()
    assert (belt.channels, belt.fs, belt.start_s) == (("belt.1",), 25, pytest.approx(101))
    with pytest.raises(InputError, match=r"channels=\[probe.red,probe.ir\] \(540 samples at 100 Hz\); channels=\[belt"):
        read(content, "a.xdf")


@pytest.mark.parametrize(("stated", "true"), [(100, 100.5), (0, 30)])
def test_an_xdf_stream_has_the_rate_of_its_stamps(read, stated, true):
    recording = read(xdf(np.arange(600) / true, stated), "a.xdf")
    assert (recording.channels, recording.fs) == (("red", "ir"), true)


def test_an_xdf_stream_without_its_footer_is_named(read):
    with pytest.warns(InputWarning, match="no footer"):
        assert read(xdf()[: -len(xdf_chunk(6, b"1234<info/>"))], "a.xdf").data.shape == (2, 600)


@pytest.mark.parametrize("packed", [False, True])
def test_acqknowledge_channels_have_their_own_rates_and_scales(read, packed):
    fast, slow = read(acq(packed), "a.acq", "PPG", "ECG"), read(acq(packed), "a.acq", "Resp")
    assert (fast.fs, fast.units, fast.data.tolist()) == (100, ("mV", "mV"), (COUNTS[::-1] / 2 + 1).tolist())
    assert (slow.fs, slow.data[0].tolist()) == (25, (COUNTS[1, :150] / 2 + 1).tolist())
    with pytest.raises(InputError, match=r"channels=\[ECG,PPG\]"):
        read(acq(packed), "a.acq")


def test_tdms_waveforms_and_time_channels(read, tdms):
    wave, slow, logged = (read(tdms, "a.tdms", name) for name in ("daq.ai.0", "slow", "log"))
    assert (wave.fs, wave.start_s, wave.clock_s, wave.units) == (100, 2, 1_709_287_200, ("V",))
    assert (wave.data[0].tolist(), slow.fs, slow.data.size) == (COUNTS[0].tolist(), 25, 150)
    assert (logged.channels, logged.fs, logged.clock_s) == (("log.ppg",), 50, 1_709_287_200)


@pytest.fixture(params=["xdf", "acq", "packed.acq", "tdms"])
def made(request, tdms):
    """A file's bytes, its name, and a channel of COUNTS[0]."""
    contents = {
        "xdf": (xdf(), "red"),
        "acq": (acq(), "ECG"),
        "packed.acq": (acq(True), "PPG"),
        "tdms": (tdms, "daq.ai.0"),
    }
    return contents[request.param][0], f"a.{request.param}", contents[request.param][1]


def test_a_file_that_lost_its_end_is_refused(read, made, capfd):
    content, name, channel = made
    for share in (0.002, 0.1, 0.45, 0.7, 0.97):
        with pytest.raises(InputError, match=f"{name}.*(cut short|shorter than its header)"):
            read(content[: int(share * len(content))], name, channel)
    assert capfd.readouterr().err == ""


def test_damage_anywhere_gives_samples_or_our_own_error(read, made):
    (content, name, channel), random = made, np.random.default_rng(0)
    for place in random.integers(0, min(3000, len(content) - 4), 25):
        try:
            with notices.collect(), np.errstate(all="ignore"):
                assert read(content[:place] + random.bytes(4) + content[place + 4 :], name, channel).data.size <= 6000
        except InputError as error:
            assert name in str(error)


def test_the_limits_hold(read, made, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match="over the limit of 500 values"):
        patch.setattr(limits, "MAX_VALUES", 500)
        read(*made)
    monkeypatch.setattr(limits, "MAX_CHANNELS", 1)
    with pytest.raises(InputError, match="channels or columns"):
        read(*made)


def test_limits_count_what_a_file_unpacks_to(read, monkeypatch):
    small = acq_bytes(100, [("ECG", 1, COUNTS[0])], packed=True)
    start, bomb = small.index(zlib.compress(COUNTS[0].astype("<i2").tobytes())), zlib.compress(bytes(10**6))
    with pytest.raises(InputError, match="not as long as its header says"):
        read(small[: start - 4] + struct.pack("<i", len(bomb)) + bomb, "a.acq")
    with pytest.raises(InputError, match="damaged, in the XDF chunk"):
        read(xdf() + xdf_chunk(3, struct.pack("<IBQ", 1, 8, 10**12)), "a.xdf")
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="10,000 bytes, unpacked"):
        read(gzip.compress(xdf()), "a.xdfz")


def test_the_extra_is_named(read, made, monkeypatch):
    for library in ("pyxdf", "bioread.reader", "nptdms"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
        read(*made)
