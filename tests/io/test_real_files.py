from pathlib import Path

import numpy as np
import pytest

import dqpp
from dqpp import InputError, InputWarning
from dqpp.damage import find_damage
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.validation import notices

SHARED = Path(__file__).parents[3] / "shared"
pytestmark = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the real recordings")


@pytest.mark.filterwarnings("ignore:.*states no unit")
@pytest.mark.parametrize(
    ("name", "channels", "shape", "fs", "missing"),
    [
        ("formats/empatica/BVP.csv", None, (1, 9998), 64, 0),
        ("formats/openbci/OpenBCI-RAW.txt", None, (8, 2500), 250, 0),
        ("formats/physionet/samples (1).csv", None, (1, 1250), 125, 0),
        ("formats/snirf/neuro_run01.snirf", None, (18, 8000), pytest.approx(20.03, abs=0.005), 0),
        ("formats/snirf/Simple_Probe.snirf", None, (8, 1200), 10, 0),
        ("formats/wfdb/a103l.mat", None, (3, 82_500), 250, 0),
        ("formats/wfdb/v102s", None, (4, 75_000), 250, 23),
        ("formats/wfdb/mixedsignals.hea", ["Pleth"], (1, 28_800), 124.945, 0),
        ("data/bidmc/bidmc_01_Signals.csv", ["PLETH"], (1, 60_001), 125, 0),
        ("data/cinc2013/a01", None, (4, 60_000), 1000, 18),
        ("data/adfecgdb/r01.edf", None, (5, 300_000), 1000, 0),
        ("data/daisy/foetal_ecg.dat", None, (8, 2500), 250, 0),
        ("data/smartcare/ppg_smartcare.csv", ["RED_ADC"], (1, 61_446), 100, 173),
    ],
)
def test_recordings(name, channels, shape, fs, missing):
    recording = dqpp.read(SHARED / name, channels)
    assert (recording.data.shape, recording.fs, np.isnan(recording.data).sum()) == (shape, fs, missing)


@pytest.mark.parametrize(
    ("name", "channel", "fs", "start_s", "seconds", "lost_s"),
    [
        ("chunked_gap.xdf", None, 250, 5000, 20, 5),
        ("two_streams.xdf", "probe", 250, 5000, 60, 0),
        ("two_streams.xdf", "acc", 200, 5007, 50, 0),
        ("xdf_uneven_pause.xdf", None, 40, 1000, 104, 30),
        ("xdf_fast_chunks.xdf", None, 50, 1000, 60, 0),
        ("xdf_every_fifth_early.xdf", None, 125, 1000, 40, 0),
        ("xdf_cut_footer.xdf", None, 50, 1000, 60, 0),
        ("tdms_crashed.tdms", None, 50, 0, 60, 0),
        ("tdms_appended_run.tdms", None, 50, 0, 120, 60),
        ("latin1_unit.tdms", None, 100, 0, 20, 0),
        ("two_versions.tdms", None, 100, 0, 40, 0),
    ],
)
def test_recorders_files(name, channel, fs, start_s, seconds, lost_s):
    with notices.collect():
        found = dqpp.read(SHARED / "formats/recorders" / name, channel and [channel])
    spans_s = found.start_s, found.data.shape[1] / fs, np.isnan(found.data[0]).sum() / fs
    assert (found.fs, spans_s) == (fs, pytest.approx((start_s, seconds, lost_s), abs=0.1))


@pytest.mark.parametrize(
    "name",
    ["formats/max30102/ir.log", "formats/max30102/ExpectedGoodQualitySignals.csv", "data/ctg/1004.csv"],
)
def test_files_that_give_no_rate_ask_for_one(name):
    with pytest.raises(InputError, match="fs=100"):
        dqpp.read(SHARED / name)


def test_a_sound_pulse_is_not_marked():
    for name, channel in (("data/bidmc/bidmc_01_Signals.csv", "PLETH"), ("cases/real_pulse/case01_10dB", "ppg")):
        assert not any(find_damage(dqpp.read(SHARED / name, [channel])).values())


def test_references():
    with pytest.warns(InputWarning, match="clock times"):
        time_s, pct = read_saturation(SHARED / "data/phone_oximetry/100001_reference.csv", "SpO2 5")
    assert (time_s.tolist(), pct[0]) == (list(range(1090)), 98)
    assert read_saturation(SHARED / "data/smartcare/ppg_smartcare.csv", "SPO2_PCT")[1][0] == 97.6
    assert 110 < np.nanmedian(dqpp.read_rates(SHARED / "data/cinc2013/a01.fqrs")["fetal"][1]) < 170
    breaths = dqpp.read_rates(SHARED / "data/bidmc/bidmc_01_Breaths.csv", {"breath": "breaths ann1"}, fs=125)
    assert breaths["breath"][1][0] == pytest.approx(60 * 125 / (476 - 189))
