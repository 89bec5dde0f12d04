from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

import synth
from dqpp import config
from synth.tissue import FETUS
from synth.volumes import KNOTS_CM, solve
from synth.womb import TISSUES, cells_of

CM = np.array([1.5, 3, 4.5, 7, 10])


def womb(seed=0, **changes):
    return replace(synth.Womb.draw(np.random.default_rng(seed), 18), **changes)


def flattened(own):
    none = ("muscle_mm", "placenta_mm", "fluid_mm", "across_cm", "uterus_curvature", "skin_curvature")
    return replace(own, length_cm=1e4, width_cm=1e4, **dict.fromkeys(none, 0))


def half_space(absorption, scattering, distance):
    """The exact solution under the same boundary condition: an image of the source, and a line of sinks above it."""
    diffusion, depth = 1 / (3 * scattering), 1 / scattering

    def green(z):
        r = np.hypot(distance, z)
        return np.exp(-np.sqrt(absorption / diffusion) * r) / (4 * np.pi * diffusion * r)

    sinks = integrate.quad(lambda z: np.exp(-z) * green(depth + 2 * 2.95 * diffusion * z), 0, 60, epsabs=0)[0]
    return (green(depth) - sinks) / 2.95


@pytest.mark.parametrize(("absorption", "scattering"), [(0.05, 7), (0.1, 10), (0.2, 12)])
def test_a_uniform_medium_equals_the_closed_form(absorption, scattering):
    light, paths = solve(*cells_of(vars(womb())), *np.full((len(TISSUES), 2), [absorption, scattering]).T)
    exact, darker = (np.array([half_space(a, scattering, r) for r in KNOTS_CM]) for a in absorption + np.r_[0, 1e-6])
    np.testing.assert_allclose(light[3:10], exact[3:10], rtol=0.15)  # while it falls by up to ten powers of ten
    np.testing.assert_allclose(
        paths.sum(1)[3:10], np.log(exact / darker)[3:10] / 1e-6, rtol=0.07
    )  # cells are 3 mm long


@pytest.mark.parametrize("seed", range(4))
def test_flat_layers_equal_the_flat_solver(seed):
    own = flattened(womb(seed))
    layers = synth.Anatomy(**{name: getattr(own, name) for name in synth.Anatomy.__dataclass_fields__})
    (light, paths), (expected, expected_paths) = (
        map(np.array, zip(*(tissue.reflectance(nm, CM, 98, 40) for nm in (740, 850)), strict=True))
        for tissue in (own, layers)
    )
    colour = light[0] / light[1] / (expected[0] / expected[1])
    # A factor at all distances is a light source's power, which no estimate relies on.
    assert abs(colour.mean() - 1) < 0.07 and np.ptp(colour) < 0.03
    np.testing.assert_allclose(paths[:, 2:, : FETUS + 1], expected_paths[:, 2:], rtol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_fetal_path_is_how_much_the_fetus_darkens_the_light(seed):
    cells, rng = cells_of(vars(womb(seed, across_cm=seed))), np.random.default_rng(seed)
    absorption, scattering = rng.uniform(0.05, 0.15, len(TISSUES)), rng.uniform(5, 12, len(TISSUES))
    step = 0.005 * (np.arange(len(TISSUES)) == FETUS)
    (brighter, _), (_, paths), (darker, _) = (solve(*cells, absorption + n * step, scattering) for n in (-1, 0, 1))
    np.testing.assert_allclose(paths[5:10, FETUS], np.log(brighter / darker)[5:10] / 0.01, rtol=0.05)


def test_a_head_is_seen_best_from_above_it():
    head = womb(length_cm=4, width_cm=4, along_cm=3.5, across_cm=0)
    head = replace(head, fluid=head.uterus)  # clear fluid around it would carry more light to it than flat layers do
    above, aside, flat = (
        own.reflectance(850, [7], 98, 40)[1][0, FETUS] for own in (head, replace(head, across_cm=3), flattened(head))
    )
    assert aside < 0.5 * above and above < flat


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"fluid_mm": 30}, "depth_mm must be from"), ({"width_cm": 0}, "width_cm"), ({"fluid": None}, "synth.Layer")],
)
def test_bad_settings(changes, message):
    with pytest.raises(ValueError, match=message):
        womb(**changes)


def test_the_ewe_is_made_hypoxic_in_steps_and_drawn_from_as_in_the_paper():
    settings = config.compose("synth", ["mixture=ewe", "light=ewe", "mixture.fs=12", "light.distances_cm=[7]"])
    case = config.build(settings, "mixture").render(0)
    lit = config.build(settings, "light").render(case, 0)
    (times_s, pct), truth = lit.draws, lit.saturation_pct["fetal"]
    assert len(truth) == 40 * 60 * 12 and truth.min() < 20 and truth.max() > 50
    assert np.diff(times_s).min() == 150 and np.diff(times_s).max() == 600
    assert 0.5 < np.std(pct - truth[12 * times_s]) < 4 and case.rates_bpm["respiration"].std() < 0.1
