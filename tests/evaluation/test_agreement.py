import numpy as np
import pytest
from scipy import stats

from dqpp.evaluation.agreement import Comparison, limits


def comparison(error):
    reference = 120 + np.arange(len(error), dtype=float)
    return Comparison("fetal", "rate", "bpm", reference, reference, reference + error, np.ones(len(error)))


def test_one_recording_has_the_plain_limits():
    error = np.random.default_rng(0).normal(2, 3, 40)
    found = limits([comparison(error)])
    assert (found.loa_low, found.loa_high) == pytest.approx(error.mean() + np.array([-1.96, 1.96]) * error.std(ddof=1))
    assert found.mae == pytest.approx(np.abs(error).mean()) and np.isnan(limits([comparison(error[:1])]).loa_low)


def test_single_pairs_of_many_recordings_have_them_too():
    error = np.random.default_rng(1).normal(size=9)
    found = limits([comparison(error[[n]]) for n in range(9)])
    assert found.loa_high - found.bias == pytest.approx(1.96 * error.std(ddof=1))


def test_repeated_measures_follow_the_analysis_of_variance():
    rng, counts = np.random.default_rng(2), np.array([5, 12, 30, 8])
    groups = [rng.normal(offset, 1, count) for offset, count in zip([-4, 0, 2, 5], counts, strict=True)]
    within = np.average([group.var(ddof=1) for group in groups], weights=counts - 1)
    between = within * stats.f_oneway(*groups).statistic
    divisor = (counts.sum() - (counts**2).sum() / counts.sum()) / 3
    found = limits(list(map(comparison, groups)))
    assert found.loa_high - found.bias == pytest.approx(1.96 * np.sqrt(within + (between - within) / divisor))


def test_few_recordings_give_the_true_variance_where_plain_limits_are_too_narrow():
    rng, pooled, plain = np.random.default_rng(3), [], []
    for _ in range(600):
        groups = [rng.normal(rng.normal(0, 3), 1, count) for count in (20, 50, 30)]
        found = limits(list(map(comparison, groups)))
        pooled.append(((found.loa_high - found.bias) / 1.96) ** 2)
        plain.append(np.concatenate(groups).var(ddof=1))
    assert np.mean(pooled) == pytest.approx(3**2 + 1, rel=0.1) and np.mean(plain) < 7.5
