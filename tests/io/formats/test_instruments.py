"""XDF, AcqKnowledge and TDMS."""

import gzip
import io
import struct
import sys
import zlib

import numpy as np
import pytest
import pyxdf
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


def chunked(seed, fs, true, pause_s=0.0):
    """A stream of its rows' numbers, in chunks of 0.1 s that arrive late and are dated back at the nominal rate."""
    size, random = round(0.1 * fs), np.random.default_rng(seed)
    rows = np.arange(200 * size)
    arrived = (rows[size - 1 :: size] / true + random.exponential(0.004, 200)) + pause_s * (np.arange(200) >= 120)
    stamps = (arrived[:, None] - np.arange(size)[::-1] / fs).ravel()
    return b"XDF:" + xdf_stream(1, "probe", fs, ["ppg"], stamps, rows[None])


@pytest.mark.filterwarnings("ignore:.*column time_stamps gives")
@pytest.mark.parametrize(("pace", "pause_s"), [(1, 0), (0.997, 25), (1.25, 274), (0.8, 30)])
@pytest.mark.parametrize("fs", [25, 100, 250, 1000])
def test_back_dated_chunks_get_the_stamps_that_pyxdf_gives_them(read, fs, pace, pause_s):
    content = chunked(fs + pause_s, fs, pace * fs, pause_s)
    recording, ((expected,), _) = read(content, "a.xdf"), pyxdf.load_xdf(io.BytesIO(content))
    there = np.isfinite(recording.data[0])
    assert recording.data[0, there].tolist() == expected["time_series"][:, 0].tolist()
    assert recording.fs == pytest.approx(pace * fs, rel=1e-3)
    np.testing.assert_allclose(recording.time_s[there], expected["time_stamps"], rtol=0, atol=0.003 + 1 / fs)


@pytest.mark.parametrize("seed", range(3))
def test_a_pause_too_short_for_pyxdf_is_a_gap(read, seed):
    lost = np.flatnonzero(np.isnan(read(chunked(seed, 100, 100, 0.5), "a.xdf").data[0]))
    assert lost.tolist() == list(range(1200, 1250))


def test_an_xdf_stream_that_was_held_up_or_has_a_stray_stamp_loses_nothing_else(read):
    held_up = np.maximum(TIME_S, 2.5 * (TIME_S > 2))
    assert read(xdf(held_up), "a.xdf").data.tolist() == COUNTS.tolist()
    assert read(xdf(np.r_[TIME_S[:-1], 1e5]), "a.xdf").data.tolist() == COUNTS[:, :-1].tolist()


def test_an_xdf_stream_that_changes_its_pace_is_resampled(read):
    taken = np.r_[np.arange(2000) / 93, 300 + np.arange(2000) / 99]
    stamps = (taken[9::10, None] - np.arange(10)[::-1] / 100).ravel() + np.tile([0, 0.02], 200).repeat(10)
    with notices.collect() as warned:
        recording = read(b"XDF:" + xdf_stream(1, "probe", 100, ["a"], stamps, taken[None]), "a.xdf")
    there = np.isfinite(recording.data[0])
    assert "resampled" in warned[-1] and there.sum() / recording.fs == pytest.approx(2000 / 93 + 2000 / 99, abs=0.3)
    np.testing.assert_allclose(recording.data[0, there] + 100, recording.time_s[there], atol=0.1)


def test_an_xdf_streams_bookkeeping_is_read_only_by_name(read):
    content = b"XDF:" + xdf_stream(1, "probe", 100, ["Timestamp", "Counter", "ppg", "Trigger"], TIME_S, COUNTS[[0] * 4])
    assert (read(content, "a.xdf").channels, read(content, "a.xdf", "Trigger").channels) == (("ppg",), ("Trigger",))


def test_reading_an_xdf_file_resumes_at_the_boundary_after_damage(read):
    content, boundary = xdf(), xdf_chunk(5, bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4"))
    size = len(xdf_chunk(3, bytes(6 + 64 * 25)))
    at = content.index(struct.pack("<BIH", 4, size - 5, 3)) + 3 * size
    with pytest.warns(InputWarning, match=f"damaged at byte {at:,}"):
        found = read(content[:at] + b"\xff" * 90 + boundary + content[at + size :], "a.xdf").data
    np.testing.assert_array_equal(found, np.where(np.arange(600) // 64 == 3, np.nan, COUNTS))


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


def segments(starts_s, steps_s=(0.02,) * 6, **more):
    """COUNTS[0] in six segments. One whose start is None states no timing, as LabVIEW's later segments do not."""
    with TdmsWriter(file := io.BytesIO()) as writer:
        for values, start_s, step_s in zip(COUNTS[0].reshape(6, -1), starts_s, steps_s, strict=True):
            start = np.datetime64("2024-03-01T10:00:00") + np.timedelta64(round(1000 * (start_s or 0)), "ms")
            timing = {} if start_s is None else {"wf_start_time": start, "wf_increment": step_s, **more}
            writer.write_segment([ChannelObject("g", "ppg", values, timing)])
        return file.getvalue()


@pytest.mark.parametrize(
    ("starts_s", "lost"),
    [
        ([0, 2, 4.03, 6, 8, 10], 0),
        ([0] * 6, 0),
        ([0, 2, 4, 6, 14, 16], 300),
        ([0, None, None, None, 10, None], 100),
        ([0, 0, 0, 0, 10, 10], 100),
    ],
)
def test_a_tdms_run_that_was_appended_follows_its_pause(read, starts_s, lost):
    recording = read(segments(starts_s), "a.tdms")
    assert (recording.fs, recording.clock_s) == (50, 1_709_287_200)
    np.testing.assert_array_equal(recording.data[0], np.r_[COUNTS[0, :400], [np.nan] * lost, COUNTS[0, 400:]])


def test_tdms_runs_at_two_rates_are_chosen_by_number(read):
    content = segments([0, 2, 4, 5, 6, 7], [0.02] * 2 + [0.01] * 4)
    with pytest.raises(InputError, match=r"run1.ppg\] \(200 samples at 50 Hz\).*run2.ppg\] \(400 samples at 100 Hz"):
        read(content, "a.tdms")
    second = read(content, "a.tdms", "run2")
    assert (second.fs, second.clock_s, second.data[0].tolist()) == (100, 1_709_287_204, COUNTS[0, 200:].tolist())


def test_tdms_from_windows_or_from_a_crash_is_no_damage(read):
    content = segments([0] * 6, unit_string="~V").replace(b"~V", b"\xb5V")
    assert read(content.replace(struct.pack("<I", 4712), struct.pack("<I", 4713), 1), "a.tdms").units == ("µV",)
    with pytest.warns(InputWarning, match="after 6 segment"):
        assert read(content + bytes(4096), "a.tdms").data.tolist() == COUNTS[:1].tolist()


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


def test_a_file_that_lost_its_end_is_read_as_far_as_it_is_whole_or_refused(read, made, capfd):
    content, name, channel = made
    with pytest.raises(InputError, match=f"{name}.*cut short"):
        read(content[:20], name, channel)
    whole = read(content, name, channel).data
    for share, padding in [(0.7, b""), (0.93, b""), (0.93, bytes(4096) * name.endswith("xdf"))]:
        cut = content[: int(share * len(content))] + padding
        if "packed" in name:
            with pytest.raises(InputError, match=r"cut short|not as long"):
                read(cut, name, channel)
            continue
        with pytest.warns(InputWarning, match="cut short|shorter than its header"):
            found = read(cut, name, channel).data
        assert found.size >= 200 and found.tolist() == whole[:, : found.size].tolist()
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
    with pytest.warns(InputWarning, match="damaged at byte"):
        assert read(xdf() + xdf_chunk(3, struct.pack("<IBQ", 1, 8, 10**12)), "a.xdf").data.shape == (2, 600)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="10,000 bytes, unpacked"):
        read(gzip.compress(xdf()), "a.xdfz")


def test_the_extra_is_named(read, made, monkeypatch):
    for library in ("pyxdf", "bioread.reader", "nptdms"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
        read(*made)
