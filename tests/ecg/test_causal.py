import numpy as np
import pytest
from benchmarks.ecg import f1

from dqpp import InputWarning, config, fecg
from synth import AbdominalEcg, Contour


@pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
@pytest.mark.parametrize("detector", ["matched", "lullaby"])
def test_cutting_off_the_future_changes_nothing_that_was_final(detector):
    case = AbdominalEcg(duration_s=16, fs=250, leads=3).render(0)
    leads = 1e-6 * case.leads
    leads[0, :3200], leads[1, 3300:] = 0, 1e3 * leads[1, 3300:].clip(-2e-7, 2e-7)
    whole, cut = (fecg(given, fs=250, detector=detector, causal=True) for given in (leads, leads[:, :3000]))
    for source, truth_s in case.beats_s.items():
        early, again = (result.beats_s[source][result.beats_s[source] < 8] for result in (whole, cut))
        assert early.tolist() == again.tolist() and f1(early.numpy(), truth_s[(truth_s > 4) & (truth_s < 7.9)]) == 100
        assert whole.rates.confidence[source][:11].tolist() == cut.rates.confidence[source].tolist()


@pytest.mark.parametrize("kind", ["a clean adult", "noise", "an idle input"])
def test_live_rules_report_no_fetus_in(kind):
    leads = {
        "a clean adult": AbdominalEcg(duration_s=12, fs=250, leads=1, fetal=None, noise_db=-60).render(0).leads,
        "noise": np.random.default_rng(0).standard_normal((2, 2300)),
        "an idle input": 3.0 * (np.arange(2300) % 110 == 0) + np.arange(2300) % 2,
    }[kind]
    with pytest.warns(InputWarning) as caught:
        result = fecg(leads, fs=250, causal=True)
    assert ("only the mother" if kind == "a clean adult" else "no heart shows") in str(caught[-1].message)
    assert result.rates.confidence["fetal"].max() < 0.5 and not len(result.beats_s["fetal"])


def test_a_live_rhythm_outside_the_band_keeps_its_beats_and_gets_a_warning():
    case = AbdominalEcg(duration_s=12.5, fs=250, leads=2, fetal=Contour(mean_bpm=215, swing_bpm=2)).render(1)
    narrow = config.build(config.compose("fecg", ["detector.band_bpm=[100,180]"]), "detector")
    with pytest.warns(InputWarning) as caught:
        result = fecg(case.leads, fs=250, detector=narrow, causal=True)
    assert "outside its band" in str(caught[0].message) and result.rates.confidence["fetal"].max() == 0
    assert f1(result.beats_s["fetal"].numpy(), case.beats_s["fetal"]) > 96
