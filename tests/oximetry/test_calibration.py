import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

import dqpp
from dqpp.oximetry.calibration import fit

pytestmark = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")


def subjects(count, points, seed=0):
    rng = np.random.default_rng(seed)
    ratios = rng.uniform(0.6, 1.2, (count, points, 2))
    return [(own, 120 - 70 * own[:, 0] + rng.normal(size=points) + 2 * rng.normal()) for own in ratios]


@pytest.mark.parametrize(
    ("count", "points", "left_out", "groups"),
    [
        (3, 10, "subjects", np.arange(30) // 10),
        (1, 8, "points", np.arange(8)),
        (1, 50, "stretches", np.arange(50) // 10),
    ],
)
def test_the_score_is_on_what_was_left_out(count, points, left_out, groups):
    made = subjects(count, points)
    calibration = fit(made, [660, 740, 850], "fetal", 1)
    x, y = (np.concatenate(column) for column in zip(*made, strict=True))
    peer = cross_val_predict(LinearRegression(), x, y, groups=groups, cv=LeaveOneGroupOut())
    score = calibration.agreement
    expected = np.abs(peer - y).mean(), (peer - y).mean(), np.corrcoef(peer, y)[0, 1]
    assert calibration.left_out == left_out and (score.mae, score.bias, score.r) == pytest.approx(expected)
    np.testing.assert_allclose(calibration(torch.tensor(x.T)), LinearRegression().fit(x, y).predict(x))


def test_draws_correct_unequal_light_paths_and_the_file_serves_a_later_run(shine, tmp_path):
    light, rates, truth = shine("single", "saturation_pct.fetal=[70,25]", "noise_db=-40")
    longer = replace(light, data=light.data ** [[1.25], [1]])
    draws = np.arange(10, 95, 14), truth[9:94:14]
    plain, fitted = dqpp.spo2(longer, rates), dqpp.spo2(longer, rates, sao2=draws)
    assert np.abs(plain.spo2_pct.numpy() - truth).mean() > 10 > 3 > np.abs(fitted.spo2_pct.numpy() - truth).mean()
    fitted.calibration.save(tmp_path / "c.json")
    torch.testing.assert_close(dqpp.spo2(longer, rates, calibration=tmp_path / "c.json").spo2_pct, fitted.spo2_pct)
    with pytest.raises(dqpp.InputError, match="exists already"):
        fitted.calibration.save(tmp_path / "c.json")
    with pytest.raises(dqpp.InputError, match="calibration is for 740, 850 nm"):
        dqpp.spo2(longer.data, rates, fs=40, wavelengths=[660, 940], calibration=fitted.calibration)
    for reference, cause in [
        (([20, 40, 60], [60, 50, 40]), "too few reference points: 3"),
        ((draws[0] + 1000, draws[1]), "too few reference points: 0"),
        ((draws[0], np.full(7, 50)), "fixes no slope"),
    ]:
        with pytest.raises(dqpp.InputError, match=cause):
            dqpp.calibrate([(plain, reference)])


def test_a_calibration_no_better_than_guessing_gives_no_confidence(shine):
    with pytest.warns(dqpp.InputWarning, match="no better than guessing"):
        result = dqpp.spo2(*shine()[:2], sao2=([10, 25, 40, 55, 70, 85], [50, 56, 50, 50, 56, 50]))
    assert result.confidence.max() < 0.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 4}, "Upgrade dqpp"),
        ({"format": "other"}, "not a whole calibration"),
        ({"coefficients": [[1.0]]}, "not a whole calibration"),
        ({"intercept": "1"}, "not a whole calibration"),
        ({"agreement": None}, "not a whole calibration"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, cause):
    fit(subjects(1, 8), [660, 740, 850], "fetal", 1).save(path := tmp_path / "c.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(dqpp.InputError, match=cause):
        dqpp.Calibration.load(path)
