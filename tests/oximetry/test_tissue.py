"""The estimator is given the features that the simulation's own solver computes, so that nothing need be separated."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import dqpp
import synth
from dqpp.oximetry.calibration import Detail, fit
from dqpp.oximetry.draws import anchored
from dqpp.oximetry.estimator import Estimator, Measurement
from dqpp.oximetry.probe import Probe
from dqpp.oximetry.setup import set_up
from dqpp.oximetry.tissue.emulator import load_emulator
from dqpp.training.train_tissue import solved
from rttraq.pulsation import Features, Pulsation
from synth.tissue import FETUS

CM, NM, ROWS = (2.0, 5.0, 9.0), (740.0, 850.0), 128
COURSES = [(70, 50), (15, 35), (40, 15), (50, 72), (12, 25), (78, 60), (30, 55), (25, 10), (60, 35), (20, 40)]


def setup(cm=CM, nm=NM, depth_mm=None, calibration=None):
    layout = np.arange(len(cm) * len(nm)).reshape(len(cm), -1)
    return set_up(list(map(str, layout.flat)), Probe(nm, tuple(map(tuple, layout)), cm), depth_mm, None, calibration)


@functools.cache
def measured(seed, first=55, last=40, nm=NM, rows=ROWS):
    rng = np.random.default_rng(seed)
    anatomy, truth = synth.Womb.draw(rng, 15), np.linspace(first, last, rows)
    states = []
    for pct in (first, last):
        light, paths = (
            np.stack(part, 1) for part in zip(*(anatomy.reflectance(n, CM, 98, pct) for n in nm), strict=True)
        )
        layers = [(own, pct if number == FETUS else 98) for number, own in enumerate(anatomy.layers)]
        blood = np.array([[own.pulsatility * own.blood_absorption(n, s) for n in nm] for own, s in layers]).T * paths
        states.append([-np.log(light), blood[..., FETUS], np.delete(blood, FETUS, -1).sum(-1)])
    start, end = np.array(states)[..., None]
    level, size, strong = start + (end - start) * np.linspace(0, 1, rows)
    level = level + rng.normal(0, 3, (len(CM), 1, 1)) + rng.normal(0, 1, (len(nm), 1))  # gains and powers
    noise = 0.1 * size.mean(-1, keepdims=True)
    covariance = np.diag(noise.ravel() ** 2)[..., None].repeat(rows, -1)
    features = Features(*map(torch.tensor, (level, size + noise * rng.normal(size=size.shape), strong, covariance)))
    pooled = Pulsation(torch.tensor(size.sum(0)), torch.zeros(len(nm), len(nm), rows).double(), features.strong.sum(0))
    return Measurement(pooled, torch.ones(rows).double(), features), truth


def estimate(measurement, causal=False, draws=None, **keys):
    return Estimator(setup(**keys), "fetal", True, causal=causal)(measurement, draws)


def test_the_emulator_agrees_with_the_solver_on_new_wombs():
    inputs, expected = solved(16, 12345, lambda share: None)
    error = (load_emulator()(inputs) - expected).detach()[
        :, :, [0, 1 + FETUS], 3:10
    ]  # light and fetal path, 2 to 11 cm
    assert error.abs().median() < 0.06 and error.diff(dim=0).abs().median() < 0.025


@pytest.mark.parametrize("causal", [False, True])
def test_light_alone_tells_a_hypoxic_fetus_from_a_well_one_within_its_interval(causal):
    rows = []
    for seed, course in enumerate(COURSES):
        measurement, truth = measured(seed, *course)
        pct, low, high = (part.numpy() for part in estimate(measurement, causal)[:3])
        rows.append(np.c_[pct, truth, (low < truth) & (truth < high)][20:])
    pct, truth, covered = np.concatenate(rows).T
    assert np.abs(pct - truth).mean() < 0.7 * np.abs(45 - truth).mean() and np.corrcoef(pct, truth)[0, 1] > 0.75
    assert covered.mean() > 0.8 and covered[truth < 30].mean() > 0.75


@pytest.mark.parametrize("causal", [False, True])
def test_after_a_draw_a_fall_over_40_minutes_reads_at_its_size(causal):
    errors = []
    for seed in range(4):
        measurement, truth = measured(seed, 60, 30, rows=2400)
        pct, low, high = estimate(measurement, causal, np.where(np.arange(2400) == 60, truth, np.nan))[:3]
        errors.append(float(pct[-1] - 30))
        assert low[-1] < 30 < high[-1]
    assert np.abs(errors).mean() < 6


@pytest.mark.parametrize("distances", [CM, None])
@pytest.mark.parametrize("drawn", [False, True])
def test_confidence_is_the_chance_of_5_points_under_the_intervals_error(distances, drawn):
    measurement, truth = measured(1, 52, 48)
    estimator = Estimator(replace(setup(), **({} if distances else {"geometry": None})), "fetal", True, causal=False)
    pct, low, high, confidence, doubts = estimator(
        measurement, np.where(np.arange(ROWS) == 60 + ROWS * (not drawn), truth, np.nan)
    )
    error = torch.maximum(high - pct, pct - low) / stats.norm.ppf(0.95)
    np.testing.assert_allclose(confidence, 2 * stats.norm.cdf(5 / error) - 1, atol=1e-3)
    assert (confidence > 0.5).all() if drawn else (confidence < 0.5).all()
    assert not (drawn and any("would anchor" in cause for cause in doubts))


def test_three_other_wavelengths_work():
    nm = 690.0, 800.0, 940.0
    cases = [measured(seed, *course, nm) for seed, course in enumerate(COURSES[:5])]
    pct, truth = np.concatenate([[estimate(own, nm=nm).pct.numpy(), truth] for own, truth in cases], 1)
    assert np.abs(pct - truth).mean() < 0.7 * np.abs(45 - truth).mean() and np.corrcoef(pct, truth)[0, 1] > 0.75


def test_one_draw_anchors_earlier_rows_too_unless_causal():
    measurement, truth = measured(1, 20, 35)
    draws = np.where(np.arange(ROWS) == 60, truth, np.nan)
    free, tied = estimate(measurement), estimate(measurement, draws=draws)
    assert np.abs(tied.pct.numpy() - truth).mean() < 3.5 and tied.confidence.min() > 0.5
    assert ((tied.high_pct - tied.low_pct) < 0.7 * (free.high_pct - free.low_pct)).all()
    before, after = (estimate(measurement, True, given).pct for given in (None, draws))
    assert torch.equal(before[4:60], after[4:60]) and abs(after[64] - truth[64]) < 4


def test_live_rows_do_not_depend_on_their_blocks():
    measurement, estimator = measured(0)[0], Estimator(setup(), "fetal", True, causal=True)

    def rows(span):
        pulsation, support, features = measurement
        pulsation, features = (type(own)(*(part[..., span] for part in own)) for own in (pulsation, features))
        return torch.stack(estimator(Measurement(pulsation, support[span], features))[:4])

    blocks = torch.cat([rows(slice(*ends)) for ends in [(0, 1), (1, 10), (10, 11), (11, 77), (77, ROWS)]], 1)
    torch.testing.assert_close(blocks, torch.stack(estimate(measurement, causal=True)[:4]), equal_nan=True)


def test_a_step_in_a_sources_power_or_a_gain_is_no_change_of_saturation():
    measurement, _ = measured(0, 40, 40.01)
    level = measurement.features.level.clone()
    level[:, 0, 40:] += 0.3
    level[2, :, 60:] -= 0.7
    stepped = measurement._replace(features=measurement.features._replace(level=level))
    assert (estimate(stepped).pct - estimate(measurement).pct).abs().max() < 5


def test_light_that_no_fetus_explains_gets_no_confidence():
    measurement, _ = measured(0)
    usual, reversed_ = estimate(measurement), estimate(measurement, cm=CM[::-1])
    assert usual.confidence.min() > 0.25 and reversed_.confidence.max() < 0.1
    assert (reversed_.high_pct - reversed_.low_pct > 1.5 * (usual.high_pct - usual.low_pct)).all()
    assert any("check the distances" in cause and applies.all() for cause, applies in reversed_.doubts.items())
    level, _, strong, covariance = measurement.features
    leak = Features(level[..., :1].expand_as(level), 0.1 * strong, strong, covariance)
    assert estimate(measurement._replace(features=leak)).confidence.max() < 0.5
    assert estimate(measurement._replace(support=0 * measurement.support)).pct.isnan().all()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"cm": (15.0, 30.0)}, "Give them in cm"),
        ({"nm": (530.0, 850.0)}, "holds from 630 to 960 nm"),
        ({"nm": (850.0, 880.0)}, "cannot tell the two haemoglobins apart"),
        ({"depth_mm": 1.8}, "in mm"),
    ],
)
def test_what_the_model_does_not_hold_for_is_refused(keys, cause):
    with pytest.raises(dqpp.InputError, match=cause):
        setup(**keys)


def test_draws_take_an_offset_and_a_slope_out_of_a_curve():
    truth = np.linspace(60, 30, 100)
    read, noise, draws = 0.6 * truth - 5, np.full(100, 0.5), np.full(100, np.nan)
    draws[10] = truth[10]
    pct, error = anchored(read, noise, 20, draws, causal=False)
    assert abs(pct[10] - truth[10]) < 0.5 and error[10] < 3 < error[-1] < 20
    draws[90] = truth[90]
    assert np.abs(anchored(read, noise, 20, draws, causal=False)[0] - truth).max() < 1
    assert np.array_equal(anchored(read, noise, 20, draws, causal=True)[0][:10], read[:10])


@pytest.mark.parametrize("informative", [True, False])
def test_a_calibration_uses_other_features_only_if_they_help_on_subjects_left_out(informative, tmp_path):
    rng = np.random.default_rng(0)
    pct, anatomy = rng.uniform(20, 70, (30, 4)), rng.normal(size=(30, 1, 7)).repeat(4, 1)
    ratios = 1.5 - pct / 80 + 0.15 * (anatomy[..., 3] if informative else rng.normal(size=(30, 1)))
    subjects, unknown = list(zip(ratios[..., None], pct, strict=True)), np.full(120, np.nan)
    plain = fit(subjects, NM, "fetal", 1)
    full = fit(subjects, NM, "fetal", 1, Detail(2, None, unknown, unknown, anatomy.reshape(120, 7)))
    share = full.agreement.mae / plain.agreement.mae
    assert full.subjects == 30 and (share < 0.5 if informative else 0.95 < share < 1.1)
    full.save(tmp_path / "c.json")
    assert dqpp.Calibration.load(tmp_path / "c.json") == full
    if informative:
        with pytest.raises(dqpp.InputError, match="is for 2 detectors, and the recording has 3"):
            setup(calibration=full)


def test_a_calibration_of_version_2_corrects_an_estimate_that_is_as_shrunk_as_the_one_it_was_fitted_to(tmp_path):
    rng = np.random.default_rng(0)
    pct, inputs = rng.uniform(15, 75, (30, 4)), rng.normal(size=(120, 11))
    subjects, shrunk = list(zip((1.5 - pct / 80)[..., None], pct, strict=True)), 45 + 0.4 * (pct.ravel() - 45)
    fit(subjects, NM, "fetal", 1, Detail(3, CM, shrunk, np.full(120, 10.0), inputs)).save(path := tmp_path / "c.json")
    stored = json.loads(path.read_text()) | {"format_version": 2}
    del stored["correction"]["kept"]
    path.write_text(json.dumps(stored))
    assert np.abs(dqpp.Calibration.load(path).correction(pct.ravel(), inputs)).mean() < 2
