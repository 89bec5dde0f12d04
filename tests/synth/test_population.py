"""The simulation that the shipped weights are learnt from."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import synth.population
from synth.population.bodies import draw_body
from synth.population.cohorts import Focus, draw_cohort
from synth.population.ranges import RANGES, draw
from synth.population.sensors import SENSORS


def test_every_range_is_used_and_drawn_as_it_says():
    source = "".join(
        file.read_text() for file in Path(synth.population.__path__[0]).glob("*.py") if file.stem != "ranges"
    )
    assert set(RANGES) <= set(re.findall(r'"(\w+)"', source))
    rng = np.random.default_rng(0)
    for name, span in RANGES.items():
        values = np.array([draw(name, rng) for _ in range(400)])
        drawn = values[values != 0]
        assert len(drawn) / 400 == pytest.approx(span.share, abs=0.08), name
        assert span.low - 1e-9 <= drawn.min() and drawn.max() <= span.high + 1e-9, name


@pytest.mark.parametrize("sensor", SENSORS)
def test_a_cohort_is_finite_but_for_short_gaps_and_follows_its_seed(sensor):
    focus = Focus({sensor: 1}, 0.5, 0.5, 0.5)
    for seed in range(6):
        cohort = draw_cohort(focus, 2, 40, np.random.default_rng(seed))
        assert cohort.signals.shape[::2] == (2, int(40 * cohort.fs) + 2) and 10 <= cohort.fs <= 40
        assert not np.isinf(cohort.signals).any() and np.isnan(cohort.signals).mean(-1).max() < 0.31
    np.testing.assert_array_equal(draw_cohort(focus, 2, 40, np.random.default_rng(seed)).signals, cohort.signals)


def test_the_true_rates_are_those_of_the_waves():
    near = []
    for seed in range(20):
        body = draw_body(np.full(2400, 80.0), np.full(2400, 137.0), 40, np.random.default_rng(seed), irregular=0)
        for source in np.flatnonzero(body.present.all(1)):
            bpm, (hz, power) = (
                body.mean_bpm(source, np.zeros(1), np.full(1, 59.0))[0],
                signal.periodogram(body.waves[source], 40),
            )
            band = np.abs(60 * hz / bpm - 1) < 0.45
            near.append(abs(60 * hz[band][power[band].argmax()] - bpm) < 3)
    assert len(near) > 50 and np.mean(near) > 0.9


def test_an_absent_source_has_no_rate():
    body = draw_body(np.full(800, 80.0), None, 40, np.random.default_rng(0), irregular=0)
    assert not body.waves[2].any() and np.isnan(body.mean_bpm(2, np.arange(5.0), np.arange(5.0) + 4)).all()
