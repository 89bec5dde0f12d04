"""One part's result is another's input, and a user's own class is treated as ours are."""

import numpy as np
import pandas as pd
import pytest
import torch

import dqpp
import rttraq
import synth
from dqpp.harmonic.method import HarmonicFit

pytestmark = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
FS = 40


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("demo", f"fs={FS}")


@pytest.mark.parametrize("form", ["track", "table", "file"])
def test_a_fetus_that_was_not_found_is_neither_separated_nor_measured(case, form, tmp_path):
    time_s = torch.arange(1.0, 60)
    bpm = {name: torch.tensor(own[FS::FS]) for name, own in case.rates_bpm.items()}
    lit = synth.Light(wavelengths_nm=[740, 850], distances_cm=[7], saturation_pct={"maternal": 98, "fetal": 45})
    light = np.stack(list(lit.render(case, 0).channels.values()))
    for confidence in (0.1, 0.9):
        sure = {name: 0 * own + (confidence if name == "fetal" else 1) for name, own in bpm.items()}
        track = dqpp.Track(time_s=time_s.double(), bpm=bpm, confidence=sure)
        rates = {
            "track": track,
            "table": track.to_dataframe(),
            "file": track.save(tmp_path, overwrite=True) / "rates.csv",
        }
        assert dqpp.separate(case.signal, rates[form], fs=FS).sources["fetal"].any() == (confidence > 0.5)
        for causal in (False, True):
            result = dqpp.spo2(light, rates[form], fs=FS, wavelengths=[740, 850], causal=causal)
            assert (result.confidence.max() > 0.1) == (confidence > 0.5)


@pytest.mark.parametrize("stamps", ["exact", "rounded", "in bursts"])
def test_a_dataframe_keeps_its_gaps_when_its_rate_is_given(case, stamps):
    time_s = np.arange(len(case.signal)) / FS
    written = {"exact": time_s, "rounded": time_s.round(1), "in bursts": np.ceil(time_s * 2 + 1e-6) / 2}[stamps]
    frame = pd.DataFrame({"time_s": written, "ppg": case.signal})[(time_s < 20) | (time_s >= 35)]
    result = dqpp.separate(frame, {"maternal": 80}, fs=FS, method="masking").recording
    assert result.data.shape[1] == len(time_s) and np.isnan(result.data).sum() == 15 * FS
    np.testing.assert_allclose(result.data[0, 36 * FS :], case.signal[36 * FS :], atol=1e-9)


class Telling(rttraq.Tracker):
    """Its rate says which way it was called, and with how many axes."""

    takes_motion = can_smooth = True

    def initial_state(self, streams, channels, motion=0):
        return {"motion": torch.tensor(motion)}

    def _advance(self, block, state):
        return self.rows(block, 60 + state["motion"]), state

    def smooth(self, signal, motion=0):
        return self.rows(signal, 70 + motion)

    def rows(self, block, bpm):
        ones = block.new_ones(len(block), 1, block.shape[-1] // FS - 1)
        return rttraq.Rows(ones[0, 0].cumsum(0), bpm * ones, ones, ones[:, 0])


def test_a_users_tracker_may_smooth_and_take_motion(case):
    options = {
        "fs": FS,
        "tracker": Telling(FS, {"pulse": [40, 200]}),
        "motion": np.random.default_rng(0).normal(size=(3, 2400)),
    }
    live, smoothed = (dqpp.track(case.signal, causal=causal, **options).bpm["pulse"][0] for causal in (True, False))
    assert (live, smoothed) == (63, 73)
    assert dqpp.separate(case.signal, method="masking", **options).rates_bpm["pulse"][0] == 73


def test_a_subclass_of_a_method_gets_what_its_parent_gets(case):
    class Mine(HarmonicFit):
        pass

    settings = {"harmonics": 10, "shape_s": 15, "sweeps": 1, "chunk_s": 360, "leftovers": True}
    ours, theirs = (
        dqpp.separate(case.signal, {"fetal": case.rates_bpm["fetal"]}, fs=FS, method=kind(**settings))
        for kind in (HarmonicFit, Mine)
    )
    assert "maternal" in theirs.removed and torch.equal(ours.sources["fetal"], theirs.sources["fetal"])
