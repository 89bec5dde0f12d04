import edfio
import numpy as np
import pyedflib
import pytest
from scipy.io import loadmat

import dqpp
from dqpp import InputError
from dqpp.writers.export import SUFFIXES, suffix_of, write_signals

NOISE = np.random.default_rng(0).normal(size=(3, 1001))
NOISE[0, 100:150] = NOISE[1, -3:] = np.nan
COLUMNS = {
    "Abdomen_1 (left).fetal": 2e-8 * NOISE[0],
    "Abdomen_1 (right).fetal": 130_000 + 20 * NOISE[1],
    "脈.residual": -4e9 * NOISE[2],
    "脈.absent": np.zeros(1001),
}


@pytest.mark.parametrize("fs", [80, 124.945, 20.033076758495838, 100 / 3])
@pytest.mark.parametrize("format", SUFFIXES)
def test_signals_read_back(tmp_path, format, fs):
    write_signals(path := tmp_path / f"sources{SUFFIXES[format]}", COLUMNS, fs, 1.7e9, {"脈.residual": "uV"})
    recording = dqpp.read(path)
    assert (recording.channels, recording.start_s) == (tuple(COLUMNS), 1.7e9)
    assert recording.fs == pytest.approx(fs, rel=1e-7)
    assert recording.units == (None if format == "csv" else ("", "", "uV", ""))
    for found, values in zip(recording.data, COLUMNS.values(), strict=True):
        span = np.nanmax(values) - np.nanmin(values) or 1
        np.testing.assert_allclose(found, values, rtol=0, atol=span * {"edf": 2e-5, "csv": 1e-8}.get(format, 0))


@pytest.mark.parametrize("format", SUFFIXES)
def test_a_single_signal_keeps_its_name(tmp_path, format):
    write_signals(path := tmp_path / f"x.{format}", {"ppg.fetal": NOISE[0]}, 50)
    recording = dqpp.read(path)
    assert (recording.channels, np.isnan(recording.data).sum(), recording.data.size) == (("ppg.fetal",), 50, 1001)


def test_other_programs_find_what_they_expect(tmp_path):
    for name in ("x.edf", "x.mat"):
        write_signals(tmp_path / name, {"ppg.fetal": NOISE[0], "ppg.maternal": NOISE[2]}, 50, units={"ppg.fetal": "µV"})
    edf, mat = edfio.read_edf(tmp_path / "x.edf"), loadmat(tmp_path / "x.mat", squeeze_me=True)
    assert (edf.labels, edf.signals[0].physical_dimension) == (("ppg.fetal", "ppg.maternal"), "uV")
    assert (edf.signals[1].sampling_frequency, tuple(edf.annotations[0])) == (50, (2, 1, "BAD_gap@@ppg.fetal"))
    np.testing.assert_allclose(edf.signals[1].data[:1001], NOISE[2], atol=1e-4)
    assert (mat["fs"], mat["channels"][1], mat["data"][:, 1].tolist()) == (50, "ppg.maternal", NOISE[2].tolist())


def test_edflib_opens_the_edf_at_any_rate(tmp_path):
    for fs in [50.1, 100 / 3, 0.7, 8000, *np.random.default_rng(0).uniform(5, 500, 12).round(3)]:
        write_signals(path := tmp_path / "x.edf", COLUMNS, fs)
        with pyedflib.EdfReader(str(path)) as edf:
            assert edf.getSampleFrequency(0) == pytest.approx(fs, rel=1e-6)
            np.testing.assert_allclose(edf.readSignal(2)[:1001], -4e9 * NOISE[2], atol=1e6)


def test_an_unknown_format_lists_the_others():
    with pytest.raises(InputError, match="Choose from: csv, edf, mat, npz"):
        suffix_of("xlsx")
