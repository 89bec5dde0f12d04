from pathlib import Path

import numpy as np
import pytest

import synth

TABLE = Path(__file__).parents[3] / "shared/data/extinction.tsv"


def shine(case, **changes):
    recipe = {"wavelengths_nm": [740, 850], "distances_cm": [7], "saturation_pct": {"maternal": 98, "fetal": 40}}
    return synth.Light(**recipe | changes).render(case, 0)


def shares(case, light):
    """What least squares finds of each source in the absorbance, and the noise that is left."""
    design = np.c_[np.stack(list(case.sources.values()), 1), np.ones(len(light))]
    weights = np.linalg.lstsq(design, -np.log(light))[0]
    return dict(zip(case.sources, weights, strict=False)), np.std(-np.log(light) - design @ weights)


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("demo", "noise_db=null", "duration_s=30")


def test_each_pulse_has_the_ratio_of_its_saturation(case):
    red, infrared = (shares(case, light)[0] for light in shine(case, noise_db=-200).channels.values())
    for name, s in {"maternal": 0.98, "fetal": 0.4}.items():
        expected = (446 * s + 1115.88 * (1 - s)) / (1058 * s + 691.32 * (1 - s))
        assert red[name] / infrared[name] == pytest.approx(expected, rel=1e-6)


def test_the_fetal_share_and_the_noise_grow_with_distance(case):
    channels = shine(case, distances_cm=[3, 7, 10]).channels
    fits = [shares(case, channels[f"d{number}_850"]) for number in (1, 2, 3)]
    assert np.all(np.diff([[found["fetal"] / found["maternal"], noise] for found, noise in fits], axis=0) > 0)


def test_a_carrier_holds_its_wavelengths_light(case):
    plain, modulated = shine(case).channels, shine(case, carriers_hz=[690, 940], ambient=0.3)
    spectrum = 2 * np.abs(np.fft.rfft(modulated.channels["d1"])) / 240_000
    assert modulated.fs == 8000
    np.testing.assert_allclose(spectrum[[690 * 30, 940 * 30]], [light.mean() for light in plain.values()], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"wavelengths_nm": [500, 850]}, "known from 630"),
        ({"saturation_pct": {"fetal": 140}}, "from 0 to 100"),
        ({"saturation_pct": {"maternal": 98}}, "no entry for 'fetal'"),
        ({"carriers_hz": [690]}, "one frequency for each"),
    ],
)
def test_bad_recipes_are_named(case, changes, cause):
    with pytest.raises(ValueError, match=cause):
        shine(case, **changes)


@pytest.mark.skipif(not TABLE.exists(), reason="needs Prahl's table")
def test_extinction_between_the_listed_wavelengths():
    table = np.loadtxt(TABLE)
    table = table[(table[:, 0] >= 630) & (table[:, 0] <= 960)]
    np.testing.assert_allclose(synth.extinction(table[:, 0]), table[:, 1:], rtol=0.04)
