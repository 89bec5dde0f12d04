import hydra
import numpy as np
import pytest
import torch

import dqpp
from dqpp import InputError, InputWarning
from dqpp.separator import Estimate

FS = 25
TIME = np.arange(60 * FS) / FS
SLOW, FAST = np.sin(2 * np.pi * 1.3 * TIME), 0.3 * np.sin(2 * np.pi * 2.1 * TIME)
SIGNAL = 1000 + SLOW + FAST
RATES = {"slow": 78, "fast": 126}
SECONDS = np.arange(60.0)
# Many rates here are made up, and so leave out the signal's pulse.
pytestmark = pytest.mark.filterwarnings("ignore:The rates leave out")


class Spy:
    """Finds nothing, and keeps what it was given."""

    def __call__(self, problem, progress):
        self.problem = problem
        return Estimate(sources=problem.signal.new_zeros(len(problem.rates_hz), *problem.signal.shape))


def problem_for(signal=SIGNAL, rates=RATES, fs=FS, **options):
    spy = Spy()
    dqpp.separate(signal, rates, fs=fs, method=spy, **options)
    return spy.problem


def test_a_users_separator_gets_only_the_named_sources_and_the_user_is_told():
    with pytest.warns(InputWarning, match="The rates leave out maternal"):
        assert len(problem_for(rates={"fetal": 126}).rates_hz) == 1


def lost(start, end, mark=0.0):
    return {"a": (SECONDS, np.where((start <= SECONDS) & (end > SECONDS), mark, 60 + SECONDS))}


@pytest.mark.parametrize("wrap", [np.array, torch.tensor, list, lambda signal: np.stack([signal, signal])])
def test_tones_are_recovered_in_the_shape_of_the_input(wrap):
    signal = wrap(SIGNAL)
    result = dqpp.separate(signal, RATES, fs=FS, method="masking")
    assert result.sources["fast"].shape == result.residual.shape == np.shape(signal)
    assert np.std(result.sources["fast"].numpy() - FAST) < 0.1 * FAST.std()
    assert result.residual.mean() == pytest.approx(1000, abs=0.01)
    np.testing.assert_allclose((sum(result.sources.values()) + result.residual).numpy() - SIGNAL, 0, atol=1e-9)
    np.testing.assert_array_equal(np.asarray(signal).reshape(-1, len(TIME))[0], SIGNAL)


def test_gaps_are_filled_for_the_method_and_stay_gaps_for_the_user():
    ramp, spy = TIME.copy(), Spy()
    ramp[250:300] = np.nan
    with pytest.warns(InputWarning, match="10 to 12 s"):
        result = dqpp.separate(ramp, RATES, fs=FS, method=spy, seed=5)
    np.testing.assert_allclose(spy.problem.signal[0].numpy(), TIME - TIME.mean(), atol=1e-9)
    assert spy.problem.seed == 5
    for missing in (~spy.problem.observed[0], result.sources["slow"].isnan(), result.residual.isnan()):
        assert missing.nonzero().flatten().tolist() == list(range(250, 300))


@pytest.mark.parametrize("rate", [([0, 7, 60], [60, 67, 120]), 60 + TIME, torch.tensor(60 + TIME)])
def test_every_form_of_rate_reaches_the_method_in_hz(rate):
    problem = problem_for(rates={"a": rate})
    np.testing.assert_allclose(problem.rates_hz[0].numpy(), 1 + TIME / 60)
    assert problem.rates_known.all()


@pytest.mark.parametrize(
    "rates", [lost(10, 40), lost(10, 40, np.nan), {"a": np.delete([SECONDS, 60 + SECONDS], range(10, 40), axis=1)}]
)
def test_signal_loss_is_bridged_and_said(rates):
    with pytest.warns(InputWarning, match="bridged: 10 to 40 s"):
        problem = problem_for(rates=rates)
    np.testing.assert_allclose(60 * problem.rates_hz[0].numpy(), 60 + TIME.clip(max=59))
    assert problem.rates_known[0].tolist() == ((TIME <= 9) | (TIME >= 40)).tolist()


def test_longer_loss_needs_the_key():
    with pytest.raises(InputError, match="max_rate_loss_s=31"):
        problem_for(rates=lost(10, 41))
    with pytest.warns(InputWarning, match="10 to 41 s"):
        problem_for(rates=lost(10, 41), max_rate_loss_s=31)


def test_rates_follow_the_recordings_clock():
    excerpt = dqpp.Recording(SIGNAL, FS, start_s=100)
    assert problem_for(excerpt, {"a": ([0, 200], [60, 180])}).rates_hz[0, 0] == 2
    with pytest.warns(InputWarning, match="start together"):
        assert problem_for(excerpt, {"a": ([0, 60], [60, 180])}).rates_hz[0, 0] == 1


@pytest.mark.parametrize("rates", [80, np.array([80.0, 140.0])])
def test_rates_without_names_are_refused(rates):
    with pytest.raises(dqpp.InputError, match="rates names no source"):
        problem_for(rates=rates)


def test_rates_that_look_like_hz_are_questioned():
    with pytest.warns(InputWarning, match="If it is in Hz, call it a_hz"):
        problem_for(rates={"a": 3.5})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fs": None}, "no sampling rate"),
        ({"fs": 0}, "fs is 0"),
        ({"recording": np.ones(1500)}, "flat"),
        ({"recording": np.full(1500, np.nan)}, "flat or empty"),
        ({"recording": []}, "empty"),
        ({"recording": SIGNAL[:40]}, "too short"),
        ({"recording": np.stack([SIGNAL, SIGNAL], axis=1)}, r"\(channels, time\)"),
        ({"recording": SIGNAL * 1j}, "real numbers"),
        ({"recording": dqpp.Recording(SIGNAL, 50)}, "has 50 Hz"),
        ({"rates": {}}, "no source"),
        ({"rates": {"residual": 60}}, "cannot be called"),
        ({"rates": {"a": -60}}, "negative"),
        ({"rates": {"a": 0}}, "0 or blank throughout"),
        ({"rates": {"a": 750}}, "Nyquist"),
        ({"rates": {"a": [60, 61, 62]}}, "has shape"),
        ({"rates": {"a": (SECONDS[:58], np.full(58, 60))}}, "covers 0 to 57 s"),
        ({"rates": {"a": (SECONDS[5:], np.full(55, 60))}}, "covers 5 to 59 s"),
        ({"method": "maskng"}, "Did you mean masking"),
        ({"method": 3}, "method is 3"),
        ({"device": "cuda:99"}, "Choose from: cpu"),
        ({"device": "meta"}, "Choose from: cpu"),
        ({"seed": 1.5}, "seed is 1.5"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(InputError, match=cause):
        dqpp.separate(**{"recording": SIGNAL, "rates": RATES, "fs": FS, "method": "masking", **change})


def test_it_works_inside_another_hydra_application(tmp_path):
    (tmp_path / "theirs.yaml").write_text("answer: 42")
    dqpp.config.separator_defaults.cache_clear()
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert list(dqpp.separate(SIGNAL, RATES, fs=FS, method="masking").sources) == ["slow", "fast"]
        assert hydra.compose("theirs").answer == 42
