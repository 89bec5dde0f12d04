"""NumPy, MATLAB, HDF5, SNIRF and Excel."""

import datetime
import struct
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.sparse
from scipy.io import savemat

import dqpp
from dqpp import InputError

DATA = np.random.default_rng(0).normal(size=(2, 60))
TIME = 3 + np.arange(60) / 50


def save_hdf5(path, tree, **options):
    def put(group, items):
        for name, value in items.items():
            put(group.create_group(name), value) if isinstance(value, dict) else group.__setitem__(name, value)

    with h5py.File(path, "w", **options) as file:
        put(file, tree)


def save_mat73(path, tree):
    """As MATLAB writes it: arrays transposed and of two axes at least, and a header before the HDF5."""

    def flipped(items):
        return {k: flipped(v) if isinstance(v, dict) else np.atleast_2d(v).T for k, v in items.items()}

    save_hdf5(path, flipped(tree), userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npz(path, tree):
    def flat(items, home=""):
        for name, value in items.items():
            yield from flat(value, f"{home}{name}.") if isinstance(value, dict) else [(home + name, value)]

    np.savez_compressed(path, **dict(flat(tree)))


SAVERS = {
    "x.npz": save_npz,
    "x.h5": save_hdf5,
    "x.mat": savemat,
    "packed.mat": lambda path, tree: savemat(path, tree, do_compression=True),
    "v73.mat": save_mat73,
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(tree):
        SAVERS[request.param](path := tmp_path / request.param, tree)
        return path

    return save


def test_nested_fields_with_the_nearest_rate(saved):
    path = saved({"a": {"b": {"c": DATA[0], "Fs": 50}, "d": DATA[1]}, "fs": 200, "gains": [1.0, 4.0]})
    inner = dqpp.read(path, ["a.b.c"])
    assert (inner.fs, inner.channels, inner.data.tolist()) == (50, ("a.b.c",), DATA[:1].tolist())
    assert dqpp.read(path, ["d"]).fs == 200
    with pytest.raises(InputError, match=r"several rates.*channels=\[a.b.c\] \(60 samples at 50 Hz\)"):
        dqpp.read(path)


@pytest.mark.parametrize("matrix", [DATA, DATA.T])
def test_a_matrix_either_way_round_with_a_time_vector(saved, matrix):
    recording = dqpp.read(saved({"ppg": matrix, "time_ms": 1000 * TIME, "wavelengths": [740, 850]}), ["ppg"])
    assert (recording.fs, recording.start_s, recording.channels) == (50, 3, ("ppg.1", "ppg.2"))
    assert (recording.data.tolist(), recording.wavelengths_nm) == (DATA.tolist(), (740, 850))


def test_long_arrays_with_a_gap_in_their_times(saved):
    rows, values = np.r_[:9000, 9100:20_000], np.random.default_rng(0).normal(size=(2, 20_000))
    recording = dqpp.read(saved({"run": {"a": values[0, rows], "b": values[1, rows], "time_s": rows / 50}}))
    values[:, 9000:9100] = np.nan
    np.testing.assert_array_equal(recording.data, values)


def test_each_structure_keeps_its_own_clock(saved):
    path = saved({"ecg": {"time_s": TIME / 4, "x": DATA[0]}, "ppg": {"time_s": TIME, "x": DATA[1]}})
    assert [dqpp.read(path, [name]).fs for name in ("ecg.x", "ppg.x")] == [200, 50]


def test_no_rate_is_assumed_and_nothing_else_passes_for_samples(saved):
    with pytest.raises(InputError, match="states no sampling rate"):
        dqpp.read(saved({"x": DATA[0], "n": np.arange(60)}))
    with pytest.raises(InputError, match=r"no vector or matrix.*cube has shape"):
        dqpp.read(saved({"cube": np.ones((3, 3, 3)), "z": DATA[0] * 1j}), fs=1)


def test_a_file_that_lost_its_end_is_named(saved):
    path = saved({"x": DATA, "fs": 50})
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"shorter than its header|is damaged"):
        dqpp.read(path)


def test_npy_plain_and_with_named_fields(tmp_path):
    np.save(path := tmp_path / "x.npy", np.asfortranarray(DATA.T).astype(">f8"))
    assert dqpp.read(path, ["2"], fs=50).data.tolist() == DATA[1:].tolist()
    np.save(path, np.rec.fromarrays([TIME, *DATA], names="time_s,red,ir"))
    recording = dqpp.read(path)
    assert (recording.fs, recording.channels, recording.data.tolist()) == (50, ("red", "ir"), DATA.tolist())
    path.write_bytes(path.read_bytes()[:-24])
    with pytest.raises(InputError, match="shorter than its header says: it holds 59 of 60"):
        dqpp.read(path)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (tmp_path / "sprung", "w")

    np.save(tmp_path / "x.npy", np.array([Trap(), Trap()]))
    with pytest.raises(InputError, match="never unpickled"):
        dqpp.read(tmp_path / "x.npy", fs=50)
    np.savez(tmp_path / "x.npz", x=DATA[0], notes=np.array([Trap()]))
    assert dqpp.read(tmp_path / "x.npz", fs=50).channels == ("x",)
    assert not (tmp_path / "sprung").exists()


def test_hdf5_attributes_describe_a_data_set(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        data = file.create_dataset("run/light", data=DATA.T, chunks=(7, 1), compression="gzip")
        data.attrs.update(sampling_rate=50, channel_names=["red", "ir"], units="V")
        file["run/loop"] = file["run"]
    recording = dqpp.read(path, ["ir", "red"])
    assert (recording.fs, recording.channels, recording.units) == (50, ("run.ir", "run.red"), ("V", "V"))
    assert recording.data.tolist() == DATA[::-1].tolist()


def test_hdf5_never_reads_another_file(tmp_path):
    save_hdf5(other := tmp_path / "other.h5", {"x": DATA[0]})
    DATA[0].tofile(tmp_path / "raw")
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["linked"], file["soft"] = h5py.ExternalLink(other, "x"), h5py.SoftLink("/linked")
        file.create_dataset("stored", (60,), "f8", external=[(tmp_path / "raw", 0, 480)])
        layout = h5py.VirtualLayout((60,), "f8")
        layout[:] = h5py.VirtualSource(other, "x", (60,))
        file.create_virtual_dataset("virtual", layout)
    with pytest.raises(InputError, match=r"no vector or matrix.*not followed"):
        dqpp.read(path, fs=50)


def test_matlab_names_in_cells(tmp_path):
    savemat(old := tmp_path / "old.mat", {"data": DATA, "labels": np.array(["red", "ir"], object), "hdr": {"Fs": 50}})
    with h5py.File(new := tmp_path / "new.mat", "w") as file:
        file["data"], file["hdr/Fs"] = DATA.T, [[50]]
        for name in ("red", "ir"):
            file[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], "u2")
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["labels"] = np.array([[file["#refs#/red"].ref, file["#refs#/ir"].ref]], h5py.ref_dtype)
    for recording in map(dqpp.read, (old, new)):
        assert (recording.fs, recording.channels, recording.data.tolist()) == (50, ("red", "ir"), DATA.tolist())


def test_matlab_elements_of_a_wrong_type_do_not_reach_scipy(tmp_path):
    savemat(path := tmp_path / "x.mat", {"x": DATA, "fs": 50})
    sound, tag = path.read_bytes(), struct.pack("<II", 9, DATA.nbytes)
    for kind in (0, 14, 57):
        path.write_bytes(sound.replace(tag, struct.pack("<II", kind, DATA.nbytes)))
        with pytest.raises(InputError, match="not as it announces"):
            dqpp.read(path)


def test_sizes_are_refused_before_they_are_unpacked(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (10**11,), "f8", chunks=(1000,))
    savemat(tmp_path / "x.mat", {"x": DATA})
    packed = zlib.compress(struct.pack("<II", 14, 4 * 10**9) + (tmp_path / "x.mat").read_bytes()[136:])
    (tmp_path / "x.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    for name in ("x.h5", "x.mat"):
        with pytest.raises(InputError, match="over the limit"):
            dqpp.read(tmp_path / name, fs=50)
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    with pytest.raises(InputError, match="shorter than its header"):
        dqpp.read(tmp_path / "x.npz", fs=50)


@pytest.mark.parametrize(("time", "unit"), [(TIME, "s"), (1000 * TIME, "ms"), ([3, 0.02], "s")])
@pytest.mark.parametrize("vectors", [False, True])
def test_snirf_channels_have_their_wavelengths(tmp_path, time, unit, vectors):
    data = np.random.default_rng(0).normal(size=(60, 11))
    lists = {"sourceIndex": np.ones(11), "detectorIndex": 1 + np.arange(11), "wavelengthIndex": 2 - np.arange(11) % 2}
    single = {f"measurementList{n + 1}": {key: values[n] for key, values in lists.items()} for n in range(11)}
    run = {
        "data1": {"dataTimeSeries": data, "time": time, **({"measurementLists": lists} if vectors else single)},
        "aux1": {"name": "belt", "dataTimeSeries": DATA[0], "time": time},
        "probe": {"wavelengths": [690, 830]},
        "metaDataTags": {"TimeUnit": unit},
    }
    save_hdf5(path := tmp_path / "x.snirf", {"nirs": run})
    recording = dqpp.read(path)
    assert (recording.fs, recording.start_s, recording.data.tolist()) == (50, 3, data.T.tolist())
    assert (recording.channels[9], recording.wavelengths_nm[:3]) == ("S1_D10_690", (830, 690, 830))
    assert dqpp.read(path, ["belt"]).data.tolist() == DATA[:1].tolist()


def snirf(path, kinds, aux=None, **block):
    """Channels of these types, wavelength numbers and labels, of which each is DATA[0]."""
    for number, (kind, place, label) in enumerate(kinds, 1):
        described = {"dataType": kind, "wavelengthIndex": place, "dataTypeLabel": label}
        block[f"measurementList{number}"] = {"sourceIndex": 1, "detectorIndex": 1, **described}
    run = {
        "data1": {"dataTimeSeries": DATA[[0] * len(kinds)].T, "time": TIME, **block},
        "probe": {"wavelengths": [740, 850]},
        "metaDataTags": {"MeasurementDate": "2024-03-01", "MeasurementTime": "11:00:00.5+01:00"},
    }
    save_hdf5(path, {"nirs": run | ({"aux1": aux} if aux else {})})
    return path


def test_snirf_offsets_start_and_auxiliary_signals(tmp_path):
    aux = {"name": "ECG", "dataUnit": "mV", "dataTimeSeries": DATA.T, "time": [1, 0.01]}
    path = snirf(tmp_path / "x.snirf", [(1, 1, ""), (1, 2, "")], aux, dataOffset=[10, 20])
    light, ecg = dqpp.read(path), dqpp.read(path, ["ECG"])
    np.testing.assert_allclose(light.data, DATA[:1] + np.array([[10], [20]]))
    assert (light.clock_s, ecg.clock_s, ecg.start_s, ecg.fs) == (1_709_287_200.5, 1_709_287_200.5, 1, 100)
    assert (ecg.channels, ecg.units, ecg.data.tolist()) == (("ECG.1", "ECG.2"), ("mV", "mV"), DATA.tolist())


def test_a_snirf_file_may_have_more_channels_than_samples(tmp_path):
    assert dqpp.read(snirf(tmp_path / "x.snirf", [(1, 1, "")] * 61)).data.tolist() == DATA[[0] * 61].tolist()


def test_only_a_snirf_files_light_has_wavelengths(tmp_path):
    raw = snirf(tmp_path / "x.snirf", [(101, 1, ""), (102, 1, ""), (101, 2, "")])
    assert (dqpp.read(raw).channels, dqpp.read(raw).wavelengths_nm) == (("S1_D1_740", "S1_D1_850"), (740, 850))
    assert dqpp.read(raw, ["S1_D1_740_phase"]).wavelengths_nm is None
    made = dqpp.read(snirf(tmp_path / "y.snirf", [(99999, 0, "HbO"), (99999, 1, "StO2"), (99999, 2, "dOD")]))
    assert (made.channels, made.wavelengths_nm) == (("S1_D1_HbO", "S1_D1_StO2", "S1_D1_850_dOD"), None)


def test_a_matlab_object_beside_the_samples_is_passed_over(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    # A string is stored as numbers that lead into a variable without a name.
    numbers = matrix(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24)))
    savemat(path := tmp_path / "x.mat", {"ppg": DATA[0], "fs": 50})
    string = matrix(17, element(1, b"subject"), element(1, b"MCOS"), element(1, b"string"), numbers)
    path.write_bytes(path.read_bytes()[:128] + string + path.read_bytes()[128:] + numbers)
    assert (dqpp.read(path).channels, dqpp.read(path).data.tolist()) == (("ppg",), DATA[:1].tolist())
    savemat(path, {"ppg": DATA[0], "fs": 50, "valid": DATA[0] > 0, "sparse": scipy.sparse.eye(60)}, do_compression=True)
    assert dqpp.read(path).channels == ("ppg",)


@pytest.mark.parametrize("strict", [False, True])
def test_excel_times_past_midnight_also_in_strict_open_xml(tmp_path, strict):
    book = openpyxl.Workbook()
    for row, value in enumerate(DATA[0], 1):
        book.active.append([1 + (row - 26) / 50 / 86_400, value])
        book.active.cell(row, 1).number_format = "hh:mm:ss.000"
    book.save(tmp_path / "usual.xlsx")
    with zipfile.ZipFile(tmp_path / "usual.xlsx") as usual, zipfile.ZipFile(tmp_path / "x.xlsx", "w") as copy:
        for name in usual.namelist():
            content = usual.read(name)
            for part in (b"spreadsheetml", b"officeDocument") * strict:
                content = content.replace(b"schemas.openxmlformats.org/%b/2006" % part, b"purl.oclc.org/ooxml/" + part)
            copy.writestr(name, content)
    recording = dqpp.read(tmp_path / "x.xlsx")
    assert (recording.fs, recording.clock_s, recording.data.shape) == (50, 86_399.5, DATA[:1].shape)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "stamp",
    [
        lambda s: s,
        lambda s: f"{s:.2f}",
        lambda s: datetime.timedelta(seconds=s),
        lambda s: datetime.datetime(2024, 3, 5) + datetime.timedelta(seconds=s - 3),
        lambda s: (datetime.datetime(2024, 3, 5, 10) + datetime.timedelta(seconds=s)).time(),
    ],
)
def test_a_workbook_with_notes_a_title_and_a_margin(tmp_path, stamp):
    rows = [
        ["Ward 3"],
        [],
        [None, "Time (s)", "red", "ir"],
        *([None, stamp(s), *x] for s, x in zip(TIME, DATA.T, strict=True)),
    ]
    recording = dqpp.read(workbook(tmp_path / "x.xlsx", notes=[["Read me"], ["Version", 2]], data=rows))
    assert (recording.fs, recording.channels) == (50, ("red", "ir"))
    np.testing.assert_allclose(recording.data, DATA, rtol=1e-14)


def test_blank_cells_of_a_worksheet_are_missing_samples(tmp_path):
    rows = [["red", "ir"], [1, 2], [], [5, "#DIV/0!"], [2, 7], [3]]
    found = dqpp.read(workbook(tmp_path / "x.xlsx", data=rows), fs=50).data
    np.testing.assert_array_equal(found, [[1, np.nan, 5, 2, 3], [2, np.nan, np.nan, 7, np.nan]])


def test_one_of_several_worksheets_is_chosen_by_name(tmp_path):
    rows = [["time_s", "a_bpm"], *([s, 60 + n % 3] for n, s in enumerate(TIME))]
    path = workbook(tmp_path / "x.xlsx", before=rows, after=rows)
    assert dqpp.read(path, ["after"]).channels == ("after.a_bpm",)
    for reader in (dqpp.read, dqpp.read_rates):
        with pytest.raises(InputError, match=r"before.a_bpm.*after.a_bpm"):
            reader(path)
    assert dqpp.read_rates(workbook(path, only=rows))["a"][1][:3].tolist() == [60, 61, 62]


def test_an_old_workbook_and_text_that_is_called_one(tmp_path):
    def record(kind, body):
        return struct.pack("<HH", kind, len(body)) + body

    numbers = [record(3, struct.pack("<HH3xd", row, column, x)) for (column, row), x in np.ndenumerate(DATA)]
    (path := tmp_path / "x.xls").write_bytes(record(9, struct.pack("<HH", 2, 16)) + b"".join(numbers) + record(10, b""))
    assert dqpp.read(path, fs=50).data.tolist() == DATA.tolist()
    np.savetxt(path, DATA.T, delimiter="\t")
    assert dqpp.read(path, fs=50).data.tolist() == DATA.tolist()
