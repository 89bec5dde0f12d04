import numpy as np
import pytest
import torch

import dqpp
import synth
from dqpp.pulse_shape import find_feet

SHAPE = synth.pulse_shape(rise=0.25, echo_delay=0.33, echo_height=0.2)


def likeness(beat):
    """The foot is a matter of definition, so any start will do."""
    return max(np.corrcoef(beat, np.roll(SHAPE, shift)[::4])[0, 1] for shift in range(-24, 24))


def train(beats=60):
    return np.tile(SHAPE[::4], beats)


def as_separation(source, residual):
    source, residual = torch.tensor(source), torch.tensor(residual)
    rates = {"pulse": torch.full(source.shape[-1:], 93.75)}
    return dqpp.Separation(sources={"pulse": source}, residual=residual, rates_bpm=rates, fs=100)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_simulated_case(make_case, make_method, seed):
    case = make_case("bottrich", seed=seed)
    recording = dqpp.Recording([case.signal, case.sources["maternal"]], case.fs, ["abdomen", "finger"])
    method = make_method("anc_comb_paper", "reference=finger")
    separation = dqpp.separate(recording, {"maternal": 80, "fetal": 145}, method=method)
    assert float(separation.rates_bpm["fetal"][0]) == pytest.approx(case.rates_bpm["fetal"].mean(), abs=1)
    shape = dqpp.pulse_shapes(separation, beats=50)["fetal"]
    assert len(shape.group_mean) >= 3 and min(likeness(mean[0]) for mean in shape.group_mean) >= 0.98


@pytest.mark.parametrize("sign", [1, -1])
def test_the_mean_and_the_spread_are_those_of_the_beats(sign):
    noise = 0.1 * np.random.default_rng(0).normal(size=len(train()))
    shape = dqpp.pulse_shapes(as_separation(sign * train(), 7 + noise), beats=10)["pulse"]
    assert likeness(sign * shape.mean) > 0.995 and shape.mean.std() == pytest.approx(SHAPE.std(), rel=0.03)
    assert shape.sd.mean() == pytest.approx(0.1, rel=0.1) and shape.group_mean.shape == (5, 64)


def test_beats_unlike_the_template_and_beats_with_gaps_are_left_out():
    residual = 0.01 * np.random.default_rng(0).normal(size=len(train()))
    residual[660:680] += 20
    residual[1300] = np.nan
    kept, every = (
        dqpp.pulse_shapes(as_separation(train(), residual), reject=reject)["pulse"] for reject in (True, False)
    )
    assert kept.rejected == 1 and likeness(kept.mean) > 0.995 > 0.98 > likeness(every.mean)


def test_channels_must_agree_within_25_ms():
    first, second = train(), train()
    second[1280:1920] = np.roll(second, 2)[1280:1920]
    second[2560:3200] = np.roll(second, 4)[2560:3200]
    feet = find_feet(np.stack([first, second]), np.full(len(first), 64.0), 100)
    assert np.sum((feet > 1300) & (feet < 1900)) == 9 and not np.any((feet > 2600) & (feet < 3150))
