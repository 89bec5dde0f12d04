"""WFDB, EDF, BDF and WAV, and the files that an input consists of."""

import datetime
import hashlib

import edfio
import numpy as np
import pytest
import soundfile

import dqpp
from dqpp import InputError, InputWarning
from dqpp.io import limits
from dqpp.io.formats.wfdb import library
from dqpp.io.inputs import input_files, result_names
from dqpp.writers.summary import describe_file

COUNTS = np.random.default_rng(0).integers(-100, 100, size=(2, 200))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_VALUES", 150)


@pytest.fixture
def record(tmp_path):
    """A header beside a01.dat, which holds COUNTS."""
    COUNTS.T.astype("<i2").tofile(tmp_path / "a01.dat")

    def write(first="a01 2 250 200", scale="10(5)/µV", file="a01.dat", name="a01.hea"):
        lines = [first, "# a comment", *(f"{file} 16 {scale} 12 0 0 0 0 {lead}" for lead in ("lead 1", "Ableitung ä"))]
        (tmp_path / name).write_text("\r\n".join(lines), encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize("given", ["a01", "a01.hea", "a01.dat"])
@pytest.mark.parametrize("first", ["a01 2 250 200", "a01 2 250"])
def test_a_record_by_any_of_its_names(tmp_path, record, given, first):
    record(first)
    recording = dqpp.read(tmp_path / given)
    assert (recording.fs, recording.channels, recording.units) == (250, ("lead 1", "Ableitung ä"), ("µV", "µV"))
    np.testing.assert_allclose(recording.data, (COUNTS - 5) / 10)


def test_a_folder_and_a_checksum_that_covers_the_signal_file(tmp_path, record):
    header = record(name="recording.hea")
    (tmp_path / "recording.fqrs").touch()
    assert dqpp.read(tmp_path).fs == 250 and input_files(tmp_path) == [header, tmp_path / "a01.dat"]
    before = describe_file(header)
    (tmp_path / "a01.dat").write_bytes(b"other")
    after = describe_file(header)
    assert before["sha256"] != after["sha256"] and after["files"][1]["sha256"] == hashlib.sha256(b"other").hexdigest()


def test_a_folder_with_two_recordings_is_refused(tmp_path):
    for name in ("recording.edf", "recording.edf.qrs", "recording.npz"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=r"holds recording.edf, recording.npz\. Give"):
        dqpp.read(tmp_path)
    assert result_names([tmp_path / "ward3.csv.gz"]) == ["ward3"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"first": "a01 2"}, "states no sampling rate"),
        ({"first": "a01 2 250,5 200"}, "cannot be read"),
        ({"first": "a01 3 250 200"}, "promises 3"),
        ({"scale": "10,5/mV"}, "scale '10,5/mV'"),
        ({"file": "a02.dat"}, "a02.dat, which is not beside it"),
        ({"file": "../a01.dat"}, "not a plain file in its own folder"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(record, change, cause):
    with pytest.raises(InputError, match=cause):
        dqpp.read(record(**change))


def test_a_signal_file_that_lost_its_end_is_read_as_far_as_it_goes(record):
    with pytest.warns(InputWarning, match="shorter than its header says: it holds 200 of 300"):
        np.testing.assert_allclose(dqpp.read(record("a01 2 250 300")).data, (COUNTS - 5) / 10)


def test_a_link_does_not_lead_out_of_the_folder(tmp_path, record):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a01.dat").symlink_to(tmp_path / "a01.dat")
    with pytest.raises(InputError, match="its own folder"):
        dqpp.read(record(name="in/a01.hea"))


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize(("coding", "lost"), [("212", -2048), ("516", -32768)])
def test_wfdb_channels_keep_their_own_rates_and_their_losses(tmp_path, coding, lost):
    fast = np.r_[COUNTS[0, :-1], lost]
    scales = {"fmt": [coding] * 2, "adc_gain": [1, 1], "baseline": [0, 0], "samps_per_frame": [4, 1]}
    library().wrsamp(
        "r", 62.5, ["mV", "NU"], ["II", "Pleth"], e_d_signal=[fast, COUNTS[1, :50]], write_dir=tmp_path, **scales
    )
    ecg, pleth = (dqpp.read(tmp_path / "r", [name]) for name in ("ii", "pleth"))
    assert (ecg.fs, pleth.fs, pleth.data.tolist()) == (250, 62.5, [COUNTS[1, :50].tolist()])
    np.testing.assert_array_equal(ecg.data, [[*COUNTS[0, :-1], np.nan]])
    with pytest.raises(InputError, match=r"channels=\[II\] \(200 samples at 250 Hz\); channels=\[Pleth\]"):
        dqpp.read(tmp_path / "r")


def test_segments_are_joined_round_their_pauses(tmp_path, record):
    record()
    (tmp_path / "day.hea").write_text("day/3 2 250 450 10:00:00\na01 200\n~ 50\na01 200\n")
    recording = dqpp.read(tmp_path / "day", ["lead 1"])
    np.testing.assert_allclose(recording.data[0], (np.r_[COUNTS[0], [np.nan] * 50, COUNTS[0]] - 5) / 10)
    assert recording.clock_s == 36_000 and len(input_files(tmp_path / "day")) == 3


@pytest.mark.parametrize(
    ("first", "line", "values", "clock_s"),
    [
        ("r 1 5e1 0 13:5:0 25/4/1989", "16 1e1/a.u. 12 20", (COUNTS[0] - 20) / 10, 609_512_700),
        ("r 1 50/100(0) 200 0:0:0 0/0/0", "16", COUNTS[0] / 200, None),
        ("r 1 50 200 0:0:0 2/1/2024", "16 1", COUNTS[0], 1_704_153_600),
        ("r 1 25 100 9:30:00.5", "16x2:5 1(-7)", np.r_[COUNTS[0, 10:] + 7, [np.nan] * 10], 34_200.5),
        ("r 1 50 190", "16:5 1", COUNTS[0, 5:195], None),
        ("r 1 50", "8 10(0)/a.u. 12 0 1000", (1000 + COUNTS[0].cumsum()) / 10, None),
        ("r 1 50", "8 10 12 1000", COUNTS[0].cumsum() / 10, None),
    ],
)
def test_wfdb_fields_mean_what_the_specification_says(tmp_path, first, line, values, clock_s):
    COUNTS[0].astype("i1" if line.startswith("8") else "<i2").tofile(tmp_path / "r.dat")
    (tmp_path / "r.hea").write_text(f"{first}\nr.dat {line}\n")
    recording = dqpp.read(tmp_path / "r")
    assert (recording.fs, recording.clock_s) == (50, clock_s)
    np.testing.assert_allclose(recording.data[0], values)


def test_segments_may_reorder_leads_of_one_name_or_hold_nothing(tmp_path):
    leads = {"layout": "ABP ECG ECG", "one": "ECG ECG ABP", "none": "ECG", "two": "ABP ECG ECG"}
    for name, labels in leads.items():
        file = "~ 0" if name in ("layout", "none") else f"{name}.dat 16"
        lines = [f"{file} 1 16 0 0 0 0 {label}" for label in labels.split()]
        (tmp_path / f"{name}.hea").write_text("\n".join([f"{name} {len(lines)} 50", *lines]))
    np.tile(np.int16([1, 2, 3]), 5).tofile(tmp_path / "one.dat")
    np.tile(np.int16([3, 1, 2]), 5).tofile(tmp_path / "two.dat")
    (tmp_path / "r.hea").write_text("r/4 3 50 12\nlayout 0\none 5\nnone 2\ntwo 5\n")
    recording = dqpp.read(tmp_path / "r")
    assert recording.channels == ("ABP", "ECG-2", "ECG-3")
    np.testing.assert_array_equal(recording.data, np.outer([3, 1, 2], [1] * 5 + [np.nan] * 2 + [1] * 5))


def test_notes_before_the_beats_of_an_annotation_file(tmp_path):
    notes = [b"## checked", b"## time resolution: 1000"]
    words = b"".join(b"\0\x58" + bytes([len(note), 0xFC]) + note for note in notes)
    (tmp_path / "r.fqrs").write_bytes(words + (1024 + 400).to_bytes(2, "little") * 9 + b"\0\0")
    np.testing.assert_allclose(dqpp.read_rates(tmp_path / "r.fqrs")["fetal"][1], 150)


def edf_bytes(kind="Edf", extra=(), **options):
    make = getattr(edfio, f"{kind}Signal")
    signals = [
        make(COUNTS[0] * 1.0, 50, label="ECG", physical_dimension="uV"),
        make(COUNTS[1] / 1000, 50, label="ECG", physical_dimension="mV"),
        *(
            make(np.asarray(values, float), len(values) / 4, label=label, physical_range=(-200, 200))
            for label, values in extra
        ),
    ]
    return getattr(edfio, kind)(signals, **options).to_bytes()


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_edf_without_its_dummies_and_in_each_channels_unit(read, kind):
    extra = [("Spare", [0] * 4), ("Status", COUNTS[0]), ("-", COUNTS[0, :8])]
    content = edf_bytes(
        kind, extra, annotations=[edfio.EdfAnnotation(1, None, "cough")], starttime=datetime.time(9, 30)
    )
    recording = read(content.replace(b"uV ", b"\xb5V "))
    assert (recording.fs, recording.channels, recording.units) == (50, ("ECG-1", "ECG-2"), ("µV", "mV"))
    np.testing.assert_allclose(recording.data * [[1], [1000]], COUNTS, atol=0.01)
    assert (recording.clock_s, read(content, channels=["Spare"]).fs) == (34_200, 1)


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_the_pauses_of_a_discontinuous_file_are_gaps(read, kind):
    content = edf_bytes(kind, annotations=[]).replace(b"DF+C", b"DF+D").replace(b"+3\x14\x14", b"+7\x14\x14")
    np.testing.assert_allclose(
        read(content).data[0], np.r_[COUNTS[0, :150], [np.nan] * 200, COUNTS[0, 150:]], atol=0.01
    )
    with pytest.raises(InputError, match="record 3 starts before"):
        read(content.replace(b"+2\x14\x14", b"+1\x14\x14"))


@pytest.mark.parametrize(
    ("recording", "start", "clock_s"),
    [
        ("Startdate 01-MAR-2024", "01.03.2408.00.00", 1_709_280_000),
        ("plain EDF", "01.03.2400.00.00", 1_709_251_200),
        ("plain EDF", "25.04.8913.05.00", 609_512_700),
        ("Startdate 01-JAN-2100", "01.01.yy00.00.01", 4_102_444_801),
        ("Startdate X", "01.03.2408.00.00", 28_800),
        ("plain EDF", "01.01.8500.00.00", None),
    ],
)
def test_an_edf_file_starts_on_its_date_unless_that_is_hidden(read, recording, start, clock_s):
    content = edf_bytes()
    assert read(content[:88] + f"{recording:80}{start}".encode() + content[184:]).clock_s == clock_s


def test_another_programs_note_erases_nothing(read):
    assert np.isfinite(read(edf_bytes(annotations=[edfio.EdfAnnotation(1, 2, "gap")])).data).all()


def test_a_flac_file_of_unknown_length(tmp_path):
    soundfile.write(path := tmp_path / "x.flac", COUNTS.T / 128, 8000)
    content = path.read_bytes()
    path.write_bytes(content[:22] + bytes(20) + content[42:])
    assert dqpp.read(path).data.tolist() == (COUNTS / 128).tolist()


def test_an_edf_file_that_lost_its_end_is_named(read, tmp_path):
    content = edf_bytes()
    with pytest.warns(InputWarning, match="shorter than its header says: it holds 3 of 4 data records"):
        assert read(content[:-10]).data.shape == (2, 150)
    for kept in (100, 300, 800):
        (tmp_path / "x.edf").write_bytes(content[:kept])
        with pytest.raises(InputError, match="shorter than its header"):
            dqpp.read(tmp_path / "x.edf")
    assert read(content[:236] + b"-1      " + content[244:]).data.shape == (2, 200)


@pytest.mark.parametrize(("name", "subtype"), [("x.wav", "PCM_16"), ("x.wav", "FLOAT"), ("x.flac", "PCM_24")])
def test_sound_files(tmp_path, name, subtype):
    soundfile.write(path := tmp_path / name, COUNTS.T / 128, 8000, subtype)
    recording = dqpp.read(path, ["2", "1"])
    assert (recording.fs, recording.data.tolist()) == (8000, (COUNTS[::-1] / 128).tolist())


def test_a_wav_file_that_lost_its_end_is_named(tmp_path):
    soundfile.write(path := tmp_path / "x.wav", COUNTS.T / 128, 8000)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.warns(InputWarning, match="shorter than its header"):
        assert dqpp.read(path).data.shape == (2, 100)
