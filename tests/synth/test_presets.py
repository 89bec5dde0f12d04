from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate

CONF = Path(__file__).parents[2] / "conf"


def recipe(name, *overrides, **arguments):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose(overrides=[f"+mixture={name}", *overrides])
    return instantiate(config.mixture, _convert_="all", **arguments)


def test_the_paper_style_mixtures_have_its_format_and_unrelated_rates():
    cases = [recipe(f"mix{number}").render(0) for number in range(1, 6)]
    pulses = ["maternal", "fetal"]
    assert [list(case.sources) for case in cases] == 3 * [pulses] + 2 * [["respiration", *pulses]]
    for case in cases:
        assert (case.fs, case.signal.shape) == (100, (30_000,))
        power = np.abs(np.fft.rfft(case.signal * np.hanning(30_000))) ** 2
        assert power[15 * 300 :].sum() < 1e-5 * power.sum()
    assert np.triu(np.corrcoef([case.rates_bpm["fetal"] for case in cases]), 1).max() < 0.9


@pytest.mark.parametrize("name", ["pregnancy", "demo"])
def test_the_fetus_crosses_the_mothers_second_harmonic(name):
    mixture = recipe(name)
    for seed in range(5):
        rates = mixture.render(seed).rates_bpm
        gap = np.convolve(rates["fetal"] - 2 * rates["maternal"], np.ones(320) / 320, "valid")
        assert gap.min() < 0 < gap.max()


def test_overrides_change_only_what_they_name():
    whole = recipe("demo").render(0)
    quiet = recipe("demo", "mixture.sources.fetal.level_db=-20").render(0)
    without = recipe("demo", "~mixture.sources.fetal").render(0)
    np.testing.assert_allclose(quiet.sources["fetal"], whole.sources["fetal"] / 10**0.5)
    np.testing.assert_allclose(without.signal, whole.signal - whole.sources["fetal"], atol=1e-12)


def test_arrays_can_be_passed_to_instantiate():
    sine = np.sin(2 * np.pi * np.arange(16) / 16)
    passed = recipe("demo", sources={"fetal": {"shape": sine}}).render(0)
    np.testing.assert_array_equal(passed.signal, recipe("demo").with_source("fetal", shape=sine).render(0).signal)
