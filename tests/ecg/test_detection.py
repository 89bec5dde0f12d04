import re
from pathlib import Path

import numpy as np
import pytest
import torch
from benchmarks.ecg import errors, f1

from dqpp import InputError, InputWarning, Recording, config
from dqpp.ecg.detection import fecg
from dqpp.ecg.matched import MatchedDetector
from dqpp.ecg.preprocessing import band_pass
from synth import Contour, Episode
from synth.ecg import AbdominalEcg

DAISY = Path(__file__).parents[3] / "shared/data/daisy/foetal_ecg.dat"
both = pytest.mark.parametrize("detector", ["matched", "lullaby"])
doubts_allowed = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")


def make(seed=0, duration_s=20, fs=250, **settings):
    return AbdominalEcg(duration_s=duration_s, fs=fs, **settings).render(seed)


def score(result, case, source="fetal"):
    return f1(result.beats_s[source].numpy(), case.beats_s[source])


def test_the_scorer_counts_each_beat_once():
    assert errors(np.array([0.2, 1.0, 1.02, 2.06, 3.0]), np.array([1.0, 2.0, 3.0])) == (1, 2)


@both
@pytest.mark.parametrize(("fs", "mains_hz", "gain", "leads"), [(250, 50, -1e-6, 1), (1000, 60, 4000, 3)])
def test_beats_and_rates_at_any_rate_polarity_and_unit(detector, fs, mains_hz, gain, leads):
    case = make(fs, fs=fs, leads=leads, mains_hz=mains_hz, mains_db=0)
    result = fecg(torch.tensor(gain * (case.leads + 50)), fs=fs, detector=detector)
    assert result.rates.time_s.tolist() == list(range(1, 20))
    for source, bpm in case.rates_bpm.items():
        assert score(result, case, source) > 96
        assert np.abs(result.rates.bpm[source].numpy() - bpm[fs::fs])[5:].mean() < 4
        assert result.rates.confidence[source][7:].min() > 0.5
    inner = slice(4 * fs, -fs)
    assert np.corrcoef(result.fetal_ecg[0, inner] / gain, case.sources["fetal"][0, inner])[0, 1] > 0.5


def test_several_leads_find_a_fetus_under_noise_that_they_share():
    case, rng = make(1, fetal_db=-24, noise_db=-46), np.random.default_rng(0)
    leads = case.leads + 0.1 * rng.standard_normal((4, 1)) * rng.standard_normal(case.leads.shape[1])
    assert score(fecg(leads, fs=250), case) > 98


def test_chunks_join_without_a_lost_or_a_double_beat_through_a_deceleration():
    dip = Episode(start_s=5, duration_s=30, change_bpm=-55)
    case, shares = make(2, 40, leads=2, fetal=Contour(mean_bpm=150, episodes={"dip": dip})), []
    detector = MatchedDetector(band_bpm=(60, 230), chunk_s=14)
    result = fecg(Recording(case.leads, 250, start_s=100), detector=detector, progress=shares.append)
    assert shares == [1 / 3, 2 / 3, 1]
    for source, truth_s in case.beats_s.items():
        assert errors(result.beats_s[source].numpy() - 100, truth_s[1:-1]) == (0, 0)
    rest = result.fetal_ecg.numpy() - case.sources["fetal"]
    assert np.sum(rest**2) < 0.03 * np.sum(case.sources["maternal"] ** 2)


def test_a_fetus_that_turns_within_a_chunk_is_found_again():
    case = make(4, 30, leads=2)
    case.leads[:, 4500:] -= 2 * case.sources["fetal"][:, 4500:]
    assert score(fecg(case.leads, fs=250), case) > 97


@pytest.mark.parametrize(
    "settings",
    [
        {"fetal_db": 3},
        {"fetal_db": 12},
        {"maternal": Contour(mean_bpm=70, variability_bpm=1), "fetal": Contour(mean_bpm=140, variability_bpm=2)},
        pytest.param(
            {"maternal": Contour(mean_bpm=70, variability_bpm=0.5), "fetal": Contour(mean_bpm=140)},
            marks=pytest.mark.xfail(strict=True, reason="The beats between hers look like a pacemaker's remains."),
        ),
        {"maternal": Contour(mean_bpm=125, swing_bpm=3), "fetal": Contour(mean_bpm=85, swing_bpm=3)},
        {"leads": 32, "fetal_db": -24},
    ],
    ids=[
        "stronger than her",
        "four times as large",
        "twice as fast",
        "every other beat within hers",
        "slower than her",
        "many leads",
    ],
)
def test_the_fetus_is_told_from_the_mother(settings):
    case = make(3, **{"leads": 2} | settings)
    result = fecg(case.leads, fs=250)
    assert min(score(result, case), score(result, case, "maternal")) > 95


@both
def test_a_dead_lead_and_gaps_are_told_and_hold_no_beats(detector):
    case = make(5, 24, leads=3)
    leads = case.leads.copy()
    leads[1], leads[0, 500:1500], leads[:, 3000:4000], leads[2, ::97] = 0, np.nan, np.nan, np.nan
    with pytest.warns(InputWarning) as caught:
        result = fecg(leads, fs=250, detector=detector)
    assert "Lead 2 is flat or empty" in str(caught[0].message) and "12 to 16 s" in str(caught[1].message)
    assert result.fetal_ecg[1].isnan().all() and result.fetal_ecg[:, 3000:4000].isnan().all()
    assert result.rates.confidence["fetal"][13:16].max() == 0
    truth_s, found_s = case.beats_s["fetal"], result.beats_s["fetal"].numpy()
    assert f1(found_s, truth_s[(truth_s < 12) | (truth_s > 16)]) > 94
    assert not np.any((found_s > 12.1) & (found_s < 15.9))


@both
@pytest.mark.parametrize("mother", [True, False])
def test_no_fetus_is_reported_where_there_is_none(detector, mother):
    leads = make(6, leads=2, fetal=None).leads if mother else np.random.default_rng(0).standard_normal((2, 5000))
    with pytest.warns(InputWarning, match="rate is a guess"):
        result = fecg(leads, fs=250, detector=detector)
    assert result.rates.confidence["fetal"].max() < 0.5 and not len(result.beats_s["fetal"])
    assert (result.rates.confidence["maternal"].median() > 0.5) == mother


@both
@doubts_allowed
def test_a_ppg_restores_and_rejects_maternal_beats_and_its_delays_are_reported(detector):
    case = make(7, 40, leads=1, ppg_delay_s=0.25)
    lead, truth_s = case.leads[0].copy(), case.beats_s["maternal"]
    lead[4000:5000] = np.nan
    lead[7000:8000] += np.random.default_rng(0).standard_normal(1000)
    alone = fecg(lead, fs=250, detector=detector)
    light = Recording(5e4 - 100 * case.ppg[150:], 100, start_s=1.5)
    helped = fecg(lead, fs=250, detector=detector, ppg=light)
    before, after = (errors(result.beats_s["maternal"].numpy(), truth_s[2:-1]) for result in (alone, helped))
    assert before[0] >= 6 and before[1] >= 1 and sum(after) <= 1
    delays_ms = {(delay.wave, delay.point): delay.mean_ms for delay in helped.delays}
    assert alone.delays == () and len(delays_ms) == 6
    assert delays_ms["R", "onset"] == pytest.approx(250, abs=30)
    assert delays_ms["R", "systolic"] == pytest.approx(250 + 0.2 * 750, abs=30)
    assert delays_ms["Q", "onset"] - delays_ms["R", "onset"] == pytest.approx(30, abs=12)
    assert delays_ms["R", "onset"] - delays_ms["T", "onset"] == pytest.approx(280 * 0.75**0.5, abs=20)


@both
@pytest.mark.parametrize("kind", ["another person's", "noise", "flat"])
def test_a_useless_ppg_does_no_harm(detector, kind):
    case, other = make(8, leads=1), make(9, maternal=Contour(mean_bpm=101, swing_bpm=5))
    ppg = {"noise": np.random.default_rng(0).standard_normal(2000), "flat": np.ones(2000)}.get(kind, other.ppg)
    with pytest.warns(InputWarning, match="do not follow"):
        result = fecg(case.leads, fs=250, detector=detector, ppg=Recording(ppg, 100))
    assert errors(result.beats_s["maternal"].numpy(), case.beats_s["maternal"][2:-1]) == (0, 0)


@both
@doubts_allowed
@pytest.mark.parametrize("kind", ["one spike", "two samples", "mains alone", "twin leads"])
def test_signals_without_an_ecg_give_finite_rates_and_no_fetus(detector, kind):
    time_s = np.arange(1500) / 250
    leads = {
        "one spike": 1.0 * (time_s == 3),
        "two samples": np.where(time_s < 0.008, time_s, np.nan),
        "mains alone": np.sin(2 * np.pi * 50 * time_s),
        "twin leads": np.tile(np.random.default_rng(0).standard_normal(1500), (2, 1)),
    }[kind]
    rates = fecg(leads, fs=250, detector=detector).rates
    assert rates.bpm["fetal"].isfinite().all() and rates.confidence["fetal"].max() < 0.5


@pytest.mark.parametrize(
    ("shape", "keys", "cause"),
    [
        (2000, {}, "no sampling rate"),
        (2000, {"fs": 50}, "at least 100 Hz"),
        (1000, {"fs": 250}, "too short"),
        (2000, {"fs": 250, "detector": "lulaby"}, "Did you mean lullaby"),
        (2000, {"fs": 250, "ppg": np.ones(800)}, "with its own rate"),
        (2000, {"fs": 250, "ppg": Recording(np.ones((2, 800)), 100)}, "several channels"),
        (2000, {"fs": 250, "ppg": Recording(np.ones(800), 100, start_s=60)}, "one clock"),
    ],
)
def test_bad_input_is_named(shape, keys, cause):
    with pytest.raises(InputError, match=cause):
        fecg(np.random.default_rng(0).standard_normal(shape), **keys)


@both
@pytest.mark.skipif(not DAISY.exists(), reason="needs the DaISy recording")
def test_daisys_first_lead_gives_the_fetal_rate_and_not_the_mothers(detector):
    beats_s = fecg(np.loadtxt(DAISY)[:, 1], fs=250, detector=detector).beats_s["fetal"]
    assert 60 / beats_s.diff().mean() == pytest.approx(132.5, abs=4)


def test_the_pages_examples_run():
    page = (Path(__file__).parents[2] / "docs/fetal-ecg.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    assert len(names["result"].delays) == 6 and len(names["fetal_s"]) >= 2


def drawn_case(seed):
    """Seeds go through the whole range of fetal rates in order, and draw all else."""
    rng, bpm = np.random.default_rng(seed), np.geomspace(52, 266, 8)[seed]
    # A fetus that keeps step with her is doubted by design.
    maternal = next(m for m in rng.uniform(60, 120, 99) if abs(bpm - m * round(bpm / m)) > 12)
    contours = {"maternal": Contour(mean_bpm=maternal, swing_bpm=3), "fetal": Contour(mean_bpm=bpm, swing_bpm=2)}
    return make(seed, 14, int(rng.choice([200, 250, 500])), leads=2, fetal_db=rng.uniform(-20, -8), **contours)


@both
@pytest.mark.parametrize("seed", range(8))
def test_any_fetal_rate_is_found_and_a_confident_one_is_right(detector, seed):
    case = drawn_case(seed)
    rates = fecg(case.leads, fs=case.fs, detector=detector).rates
    sure = rates.confidence["fetal"].numpy() >= 0.5
    error = np.abs(rates.bpm["fetal"].numpy() - case.rates_bpm["fetal"][round(case.fs) :: round(case.fs)])
    assert sure[5:].mean() >= 0.6 and error[sure].max() <= 8


@both
@pytest.mark.parametrize(("seed", "bpm"), [(0, "5."), (7, "26.")])
def test_a_rhythm_outside_the_band_gets_a_warning_and_never_its_multiple(detector, seed, bpm):
    case = drawn_case(seed)
    narrow = config.build(config.compose("fecg", [f"detector={detector}", "detector.band_bpm=[100,180]"]), "detector")
    with pytest.warns(InputWarning, match=f"about {bpm} bpm, outside its band of 100 to 180"):
        assert fecg(case.leads, fs=case.fs, detector=narrow).rates.confidence["fetal"].max() < 0.5


@both
@pytest.mark.parametrize("beside_an_adult", [True, False])
def test_an_idle_input_of_a_few_counts_is_no_fetus(detector, beside_an_adult):
    ticks, adult = 3.0 * (np.arange(3000) % 110 == 0), make(6, 12, leads=1, fetal=None).leads
    with pytest.warns(InputWarning) as caught:
        rates = fecg(np.vstack([ticks, *adult[:beside_an_adult]]), fs=250, detector=detector).rates
    assert any("only a few counts" in str(warning.message) for warning in caught)
    assert rates.confidence["fetal"].max() < 0.5 and (rates.confidence["maternal"].max() > 0.5) == beside_an_adult


@doubts_allowed
def test_a_fetus_whose_single_beats_do_not_show_is_found_in_one_lead():
    case = make(1, 50, leads=1, fetal_db=-34, fetal=Contour(mean_bpm=143, swing_bpm=3, variability_bpm=0.5))
    assert score(fecg(case.leads, fs=250), case) > 90


@doubts_allowed
def test_a_fetus_is_found_in_a_lead_that_does_not_show_the_mother():
    case = make(2, leads=1, fetal_db=-20)
    wander = 0.2 * band_pass(np.random.default_rng(0).standard_normal(5000), 2, 12, 250)
    assert score(fecg(case.leads - case.sources["maternal"] + wander, fs=250), case) > 95
