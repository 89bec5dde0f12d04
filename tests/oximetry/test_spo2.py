from dataclasses import replace

import numpy as np
import pytest
import torch

import dqpp
from dqpp import config
from dqpp.oximetry.offline import MatchedPulse
from dqpp.oximetry.probe import lay_out
from dqpp.validation import notices

pytestmark = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")


def is_clear(result):
    """Nothing but the law's own error of 22 points, which leaves a chance of 0.18, lowers the confidence."""
    return 0.16 < result.confidence[30:].median() < 0.18


def error(result, truth):
    return np.abs(result.spo2_pct.numpy() - truth)[30:].mean()


@pytest.mark.parametrize(
    ("causal", "tracked", "most"), [(False, False, 2), (False, True, 3), (True, False, 5), (True, True, 6)]
)
def test_the_fetal_saturation_is_found(shine, causal, tracked, most):
    light, rates, truth = shine()
    with pytest.warns(dqpp.InputWarning, match="uncalibrated"):
        result = dqpp.spo2(light, None if tracked else rates, causal=causal)
    assert error(result, truth) < most and is_clear(result) and result.calibration is None


@pytest.mark.parametrize("causal", [False, True])
def test_it_follows_the_fetus_and_not_the_mother(shine, causal):
    usual, hypoxic = (shine("single", f"saturation_pct.maternal={pct}")[:2] for pct in (98, 85))
    before, after = (dqpp.spo2(*case, causal=causal).spo2_pct[30:] for case in (usual, hypoxic))
    assert (before - after).abs().mean() < 2
    assert dqpp.spo2(*hypoxic, causal=causal, source="maternal").spo2_pct[30:].mean() == pytest.approx(85, abs=1.5)


def test_a_causal_row_ignores_later_samples(shine):
    light, _, _ = shine()
    early, whole = (dqpp.spo2(replace(light, data=light.data[:, :end]), causal=True) for end in (1601, 2400))
    torch.testing.assert_close(early.spo2_pct[10:], whole.spo2_pct[10:40], atol=1e-2, rtol=0)


def test_detectors_are_fused_and_a_dead_one_is_left_out(shine):
    light, rates, truth = shine("probe", "distances_cm=[1.5,7,7,7,7]", "noise_db=-14")
    data = light.data.copy()
    data[8] = 5e5
    with pytest.warns(dqpp.InputWarning, match="left out. Channel d5_740 is flat"):
        fused = dqpp.spo2(replace(light, data=data), rates)
    alone = dqpp.spo2(data[2:4], rates, fs=40, wavelengths=[740, 850])
    assert error(fused, truth) < 3 and fused.confidence.mean() > alone.confidence.mean()
    # The law's own error leaves the confidence little room, so the gain is read from the ratio's noise.
    assert fused._pulsation.ratio_error().nanmean() < 0.7 * alone._pulsation.ratio_error().nanmean()


def test_swapped_wavelengths_get_no_confidence(shine):
    light, rates, _ = shine()
    with pytest.warns(dqpp.InputWarning, match="check the order of the wavelengths"):
        assert dqpp.spo2(light.data, rates, fs=40, wavelengths=[850, 740]).confidence.max() == 0


def test_three_wavelengths_in_any_order(shine):
    light, rates, truth = shine("single", "wavelengths_nm=[850,660,740]")
    result = dqpp.spo2(light.data, rates, fs=40, wavelengths=[850, 660, 740])
    assert result.wavelengths_nm == (660, 740, 850) and error(result, truth) < 2


def test_stray_light_is_taken_out_by_a_dark_channel_or_by_carriers(shine):
    plain = dqpp.spo2(*shine()[:2]).spo2_pct
    dark = dqpp.spo2(*shine("single", "ambient=0.5")[:2], dark=["d1_dark"]).spo2_pct
    modulated = shine("carriers", "carrier_fs=2400")
    locked = dqpp.spo2(*modulated[:2], wavelengths=[740, 850], carriers_hz=[690, 940]).spo2_pct
    assert (dark - plain).abs().max() < 0.01 and (locked - plain).abs().mean() < 0.7
    with pytest.raises(dqpp.InputError, match="no carrier at 500 Hz"):
        dqpp.spo2(*modulated[:2], wavelengths=[740, 850], carriers_hz=[500, 940])


@pytest.mark.parametrize("causal", [False, True])
def test_no_fetus_gives_no_confident_saturation(shine, causal):
    light, rates, _ = shine(mixture=("sources.fetal.level_db=-200",))
    with pytest.warns(dqpp.InputWarning, match="Confidence in the saturation is low"):
        assert dqpp.spo2(light, rates, causal=causal).confidence.max() < 0.5


@pytest.mark.parametrize("causal", [False, True])
def test_saturated_samples_are_named_and_get_no_confidence(shine, causal):
    light, rates, truth = shine()
    data = light.data.copy()
    data[1, 1600:2200] = 1.05e6
    with notices.collect() as said:
        result = dqpp.spo2(replace(light, data=data), rates, causal=causal)
    assert any("saturated" in message for message in said) and result.confidence[43:53].max() == 0
    assert result.spo2_pct[43:53].isnan().all() and np.abs(result.spo2_pct.numpy() - truth)[80:].mean() < 6


@pytest.mark.parametrize(
    ("change", "wavelengths", "cause"),
    [
        (lambda x: x[:1], [740], "only one wavelength"),
        (lambda x: x[:1], [740, 850], "two or more"),
        (lambda x: x, [850, 850], "only one wavelength"),
        (lambda x: x[[0, 0]] * [[1], [2]], [740, 850], "one signal twice"),
        (lambda x: x - x.mean(1, keepdims=True), [740, 850], "no DC level"),
        (lambda x: x - x.min(1, keepdims=True), [740, 850], "no DC level"),
        (lambda x: x, [850, 880], "cannot tell the two haemoglobins apart"),
        (lambda x: np.minimum(x, np.quantile(x, 0.3)), [740, 850], "saturated"),
        (lambda x: x, None, "wavelengths of the channels"),
        (lambda x: x, [0.74, 0.85], "in nm"),
        (lambda x: x, [530, 850], "Give extinction="),
        (lambda x: x[:, :200], [740, 850], "too short"),
    ],
)
def test_light_that_can_give_no_saturation_is_refused(shine, change, wavelengths, cause):
    light, rates, _ = shine()
    with pytest.raises(dqpp.InputError, match=cause):
        dqpp.spo2(change(light.data), rates, fs=40, wavelengths=wavelengths)


@pytest.mark.parametrize(
    ("channels", "given", "detectors"),
    [
        (["ir_850", "red_740"], [740, 850], ((1, 0),)),
        (["a740", "b740", "b850", "a850"], None, ((0, 3), (1, 2))),
        (["IR_ADC", "RED_ADC"], [660, 940], ((1, 0),)),
        (["ppgRed", "ppgInfrared"], [940, 660], ((0, 1),)),
        (["ch1voltsWL1", "ch2voltsWL1", "ch2voltsWL2", "ch1voltsWL2"], [740, 850], ((0, 3), (1, 2))),
        (["WL2", "WL1"], [850, 740], ((0, 1),)),
        (["led850", "led735"], [740, 850], ((1, 0),)),
        (["A", "B", "C", "D"], [850, 740], ((1, 0), (3, 2))),
        (["A", "B", "C", "D"], [740, 740, 850, 850], ((0, 2), (1, 3))),
    ],
)
def test_channels_find_their_detector_and_wavelength(channels, given, detectors):
    assert lay_out(channels, given).detectors == detectors


@pytest.mark.parametrize(
    ("channels", "given", "cause"),
    [
        (["ch1voltsWL1", "ch2voltsWL1"], [740, 850], "only one wavelength"),
        (["ir", "other"], [660, 940], "against what the names say"),
        (["red", "ir"], [850, 940], "against what the names say"),
        (["aWL1", "bWL1", "aWL2", "last"], [740, 850], "against what the names say"),
    ],
)
def test_wavelengths_that_the_names_contradict_are_refused(channels, given, cause):
    with pytest.raises(dqpp.InputError, match=cause):
        lay_out(channels, given)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("causal", [False, True])
def test_on_a_gpu(shine, causal):
    here, there = (dqpp.spo2(*shine()[:2], causal=causal, device=device).spo2_pct for device in ("cpu", "cuda"))
    torch.testing.assert_close(there.cpu()[30:], here[30:], atol=0.1, rtol=0)


@pytest.mark.parametrize(("causal", "most"), [(False, 2.5), (True, 6)])
def test_the_fetal_rate_alone_is_enough(shine, causal, most):
    light, rates, truth = shine()
    with pytest.warns(dqpp.InputWarning, match="tracked and removed: .*maternal"):
        result = dqpp.spo2(light, {"fetal": rates["fetal"]}, causal=causal)
    assert error(result, truth) < most and is_clear(result)


@pytest.mark.parametrize("causal", [False, True])
def test_the_mothers_rate_given_as_the_fetuss_gets_no_confidence(shine, causal):
    light, rates, _ = shine()
    with pytest.warns(dqpp.InputWarning, match="cannot be told from hers"):
        assert not dqpp.spo2(light, {"fetal": rates["maternal"]}, causal=causal).confidence.any()


@pytest.mark.parametrize("bpm", [50, 270])
def test_a_very_slow_or_fast_fetus_gives_a_saturation(shine, bpm):
    rate = (f"sources.fetal.rate.mean_bpm={bpm}", "~sources.fetal.rate.episodes", "sources.fetal.rate.swing_bpm=1")
    light, rates, truth = shine(mixture=rate)
    result = dqpp.spo2(light, rates)
    assert error(result, truth) < 3 and is_clear(result)


def test_each_channels_pulse_size_is_within_its_stated_error(make_case):
    case = make_case("pregnancy", "duration_s=120", "fs=40", "sources.fetal.amplitude_swing=0")
    keys = ["light=tissue_motion", "light.snr_db=-6", "light.saturation_pct.fetal=45"]
    lit = config.build(config.compose("synth", keys), "light").render(case, 1)
    light = np.stack([lit.channels[name] for name in lit.deep])
    truth = (np.stack(list(lit.deep.values())) / light).std(-1).reshape(5, 2, 1)
    separation, weights = dqpp.separate(-np.log(light), case.rates_bpm, fs=40), torch.ones(4800).double()
    size, covariance = (
        part.numpy() for part in MatchedPulse(separation, "fetal", 5, weights, None, lambda share: None).sizes(30)
    )
    sd = np.sqrt(np.einsum("dwws->dws", covariance))
    assert 0.5 < np.sqrt(np.mean(((size - truth) / sd) ** 2)) < 1.8
    np.testing.assert_allclose(size[3:].mean(-1), truth[3:, :, 0], rtol=0.2)
    mother = MatchedPulse(separation, "maternal", 5, weights, None, lambda share: None).sizes(30).size.mean(-1)
    np.testing.assert_allclose(mother.flatten(), separation.sources["maternal"].std(-1), rtol=0.2)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_motion_in_step_with_the_pulse_gives_no_confident_desaturation(causal, seed):
    """Jumping at twice the pulse dims both wavelengths alike, which the law reads as about 60 %."""
    rng, time_s = np.random.default_rng(seed), np.arange(25 * 90) / 25
    turns = 2 * np.pi * rng.uniform(1.1, 1.5) * time_s
    pulse, jumping = np.sin(turns) + 0.4 * np.sin(2 * turns + 1), (time_s > 40) * np.sin(2 * turns + rng.uniform(0, 6))
    blood = np.array([[319.6, 3226.56], [1214, 693.44]]) @ [0.95, 0.05]
    light = np.exp(-1e-5 * blood[:, None] * pulse - 0.03 * jumping + 1e-4 * rng.normal(size=(2, len(time_s))))
    rates = {"pulse": 60 * turns[25] / (2 * np.pi)}
    result = dqpp.spo2(light, rates, fs=25, wavelengths=[660, 940], causal=causal)
    assert result.spo2_pct.nan_to_num(95).min() < 85 and (result.spo2_pct[result.confidence >= 0.5] > 88).all()
