import datetime

import edfio
import numpy as np
import pyedflib
import pytest

import dqpp
from dqpp.writers.edf import write_edf

VALUES = np.where(np.arange(500) // 50 == 2, np.nan, np.sin(np.arange(500)))
MARCH = 1_709_287_200


@pytest.mark.parametrize(
    ("start_s", "clock_s", "written"),
    [
        (2.25, MARCH, "2024-03-01 10:00:02.250000"),
        (MARCH + 0.1, None, "2024-03-01 10:00:00.100000"),
        (20, 86_390, "00:00:10"),
        (5000, None, "00:00:00"),
    ],
)
def test_the_start_is_in_the_header_and_reads_back(tmp_path, start_s, clock_s, written):
    write_edf(path := tmp_path / "x.edf", {"ppg": VALUES}, 50.1, start_s, [""], clock_s)
    edf, recording = edfio.read_edf(path), dqpp.read(path)
    assert str(datetime.datetime.combine(edf.startdate, edf.starttime) if "-" in written else edf.starttime) == written
    assert (recording.start_s, recording.clock_s) == (start_s, clock_s)
    np.testing.assert_allclose(recording.data[0], VALUES, atol=1e-4)
    with pyedflib.EdfReader(str(path)) as other:
        onsets_s, _, texts = other.readAnnotations()
    assert (onsets_s[0], texts[0]) == (pytest.approx(100 / 50.1), "BAD_gap")


def test_units_get_the_symbols_that_other_programs_know(tmp_path):
    units = {
        "millivolts": "mV",
        "microvolts": "uV",
        "µV": "uV",
        "Volts": "V",
        "mmHg": "mmHg",
        "milliamperes": "milliam~",
    }
    write_edf(path := tmp_path / "x.edf", dict.fromkeys("abcdef", VALUES), 50, 0, list(units))
    assert [signal.physical_dimension for signal in edfio.read_edf(path).signals] == list(units.values())


def test_the_gaps_of_an_earlier_releases_file_are_still_found(tmp_path):
    notes = [edfio.EdfAnnotation(2, 1, "gap a"), edfio.EdfAnnotation(9, 1, "gap")]
    signals = [edfio.EdfSignal(np.nan_to_num(VALUES), 50, label=label) for label in "ab"]
    about = edfio.Recording(additional=["start_s=3.000000000", "samples=500"])
    edfio.Edf(signals, recording=about, annotations=notes).write(path := tmp_path / "x.edf")
    recording = dqpp.read(path)
    assert (np.isnan(recording.data).sum(1).tolist(), recording.start_s, recording.clock_s) == ([100, 50], 3, None)
