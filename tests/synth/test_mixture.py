from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks, hilbert, periodogram

import synth

SINE = np.sin(2 * np.pi * np.arange(64) / 64)
FS = 100
INNER = slice(5 * FS, -5 * FS)


def source(bpm=60, **settings):
    return synth.Source(**{"shape": SINE, "rate": synth.Contour(mean_bpm=bpm), **settings})


def mixture(one=None, **settings):
    return synth.Mixture(**{"duration_s": 60, "fs": FS, "sources": {"a": one or source()}, **settings})


def phase_error(case):
    """The phase measured from the wave less the sum of the reported rate, in cycles."""
    measured = np.unwrap(np.angle(hilbert(case.sources["a"]))) / (2 * np.pi)
    return (measured - case.rates_bpm["a"].cumsum() / 60 / case.fs)[INNER]


def power_share(signal, fs, low_hz, high_hz):
    hz, power = periodogram(signal, fs, window="hann")
    return power[(hz >= low_hz) & (hz <= high_hz)].sum() / power.sum()


def rest(case):
    return case.signal - sum(case.sources.values())


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**40), bpm=st.floats(60, 180), level_db=st.floats(-40, 20))
def test_the_rate_integrates_to_the_phase_and_the_level_is_met(seed, bpm, level_db):
    rate = synth.Contour(mean_bpm=bpm, swing_bpm=15, variability_bpm=5)
    case = mixture(source(rate=rate, level_db=level_db, period_jitter=0.03, amplitude_swing=0.3)).render(seed)
    assert np.ptp(phase_error(case)) < 0.02
    assert np.sqrt(np.mean(case.signal**2)) == pytest.approx(10 ** (level_db / 20))
    assert abs(case.signal.mean()) < 1e-12


def test_the_swing_fills_its_bounds_and_keeps_to_them():
    rate = mixture(source(rate=synth.Contour(mean_bpm=80, swing_bpm=10, swing_s=0.5))).render(0).rates_bpm["a"]
    assert 70 <= rate.min() < 71 and 89 < rate.max() <= 90


def test_episodes_come_when_asked():
    episodes = {
        "up": synth.Episode(start_s=5, duration_s=10, change_bpm=20, every_s=40),
        "down": synth.Episode(start_s=20, duration_s=4, change_bpm=-30),
    }
    rate = mixture(source(rate=synth.Contour(mean_bpm=100, episodes=episodes))).render(0).rates_bpm["a"]
    for time_s, bpm in {0: 100, 7.5: 110, 10: 120, 17: 100, 22: 70, 26: 100, 50: 120}.items():
        assert rate[round(time_s * FS)] == pytest.approx(bpm)


def test_a_source_plays_given_beats_in_order_at_a_given_rate():
    beats = np.outer([1, 2, 3], synth.breath_shape())
    trace = synth.Trace(times_s=np.arange(60), bpm=60 + np.arange(60))
    case = mixture().with_source("a", shape=beats, rate=trace).render(0)
    np.testing.assert_allclose(case.rates_bpm["a"], np.minimum(60 + np.arange(6000) / FS, 119))
    heights = case.signal[find_peaks(case.signal, height=-0.5)[0]] - case.signal.min()
    assert len(heights) == pytest.approx(90, abs=1)
    assert set(np.diff(np.round(3 * heights / heights.max())) % 3) == {1}


def test_phase_jumps_move_the_wave_but_not_the_rate():
    plain, jumpy = (mixture(source(phase_jumps_per_min=count)).render(0) for count in (0, 1))
    np.testing.assert_array_equal(plain.rates_bpm["a"], jumpy.rates_bpm["a"])
    turn = np.angle(hilbert(jumpy.signal) / hilbert(plain.signal))[INNER] / (2 * np.pi)
    assert abs(turn[0]) < 0.02 and abs(turn[-1]) > 0.23


def test_an_ectopic_beat_is_early_and_weak_and_a_pause_follows():
    case = mixture(source(shape=synth.breath_shape(inhale=0.1), ectopic_share=0.1), duration_s=300).render(0)
    peaks = find_peaks(case.signal, prominence=0.5)[0]
    heights = case.signal[peaks] - case.signal.min()
    weak = 1 + np.flatnonzero(heights[1:-1] < 0.6 * heights.max())
    assert len(weak) == pytest.approx(30, abs=12)
    np.testing.assert_allclose(np.diff(peaks)[weak - 1] / FS, 0.7, atol=0.04)
    np.testing.assert_allclose(np.diff(peaks)[weak] / FS, 1.3, atol=0.04)
    assert np.ptp(case.rates_bpm["a"].cumsum()[peaks] / 60 / FS - np.arange(len(peaks))) < 0.03


@pytest.mark.parametrize("setting", ["amplitude_jitter", "shape_jitter", "period_jitter"])
def test_jitter_is_a_relative_standard_deviation(setting):
    signal = mixture(source(shape=synth.breath_shape(), **{setting: 0.05}), duration_s=300).render(0).signal
    peaks, troughs = (find_peaks(sign * signal, prominence=1)[0] for sign in (1, -1))
    heights = signal[peaks] - (np.median(signal[troughs]) if setting == "shape_jitter" else 0)
    values = np.diff(peaks) if setting == "period_jitter" else heights
    assert values.std() / values.mean() == pytest.approx(0.05, rel=0.25)


def test_breathing_modulates_rate_and_amplitude_in_step_with_its_source():
    pulse = source(120, breathing=synth.Breathing(source="lungs", arrhythmia_bpm=4, amplitude_depth=0.2))
    case = mixture(sources={"a": pulse, "lungs": source(15)}).render(0)
    breath = case.sources["lungs"][INNER] / np.sqrt(2)
    np.testing.assert_allclose(case.rates_bpm["a"][INNER], 120 + 4 * breath, atol=0.02)
    envelope = np.abs(hilbert(case.sources["a"]))[INNER]
    np.testing.assert_allclose(envelope / envelope.mean(), 1 - 0.2 * breath, atol=0.02)


def test_noise_has_its_level_and_band():
    white, low = (rest(mixture(noise_db=-20, lowpass_hz=hz).render(0)) for hz in (None, 12))
    assert (white.std(), low.std()) == pytest.approx((0.1, 0.1))
    assert power_share(white, FS, 25, 50) == pytest.approx(0.5, abs=0.05)
    assert power_share(low, FS, 15, 50) < 1e-3


def test_mayer_waves_lie_near_a_tenth_of_a_hertz():
    waves = rest(mixture(mayer_db=-20, duration_s=300).render(0))
    assert waves.std() == pytest.approx(0.1)
    assert power_share(waves, FS, 0.07, 0.13) > 0.95


def test_motion_comes_in_bursts():
    motion = rest(mixture(motion=synth.Motion(per_min=2, level_db=20, duration_s=3)).render(0))
    assert 3 < np.count_nonzero(motion) / FS <= 6
    assert 5 < np.abs(motion).max() < 50


def test_a_sharp_pulse_does_not_alias_at_a_low_sampling_rate():
    signal = mixture(source(138, shape=synth.pulse_shape(rise=0.05)), fs=20).render(0).signal
    assert sum(power_share(signal, 20, 2.3 * k - 0.1, 2.3 * k + 0.1) for k in range(1, 5)) > 0.9999


def test_streams_depend_on_seed_variant_and_name_only():
    one = source(period_jitter=0.05, amplitude_jitter=0.1)
    recipe = mixture(sources={"b": one, "a": one}, noise_db=-10)
    both, alone = recipe.render(3), replace(recipe, sources={"a": one}).render(3)
    np.testing.assert_array_equal(both.signal, recipe.render(3).signal)
    np.testing.assert_array_equal(both.sources["a"], alone.sources["a"])
    np.testing.assert_allclose(rest(both), rest(alone), atol=1e-12)
    for other in (both.sources["b"], recipe.render(4).sources["a"], replace(recipe, variant=1).render(3).sources["a"]):
        assert np.std(other - both.sources["a"]) > 0.3


def test_the_sampling_rate_does_not_change_the_source():
    one = source(rate=synth.Contour(mean_bpm=80, swing_bpm=10), period_jitter=0.02, shape_jitter=0.05)
    slow, fast = (mixture(one, fs=fs).render(0).signal for fs in (50, 200))
    np.testing.assert_allclose(slow, fast[::4], atol=0.01)


STOP = {"stop": synth.Episode(start_s=0, duration_s=9, change_bpm=-70)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mixture(fs=0), "fs must be above 0"),
        (lambda: mixture(duration_s="long"), "duration_s must be a finite number"),
        (lambda: mixture(duration_s=0.01), "under 16 samples"),
        (lambda: mixture(noise_db=np.nan), "noise_db"),
        (lambda: mixture(sources={}), "no sources"),
        (lambda: mixture(sources={"a": {"level_db": 0}}), "sources.a must be a synth.Source"),
        (lambda: mixture().render(-1), "seed"),
        (lambda: mixture().with_source("b", level_db=0), "Choose from: a"),
        (lambda: mixture(fs=1).render(0), "Source 'a'.*too fast for fs=1"),
        (lambda: mixture(lowpass_hz=0.5).render(0), "ends at 0.5 Hz"),
        (lambda: mixture(source(breathing=synth.Breathing(source="lungs"))), "follows 'lungs'"),
        (lambda: mixture(source(rate=synth.Contour(mean_bpm=60, episodes=STOP))).render(0), "falls to -10"),
        (lambda: mixture(source(rate=synth.Trace(times_s=[0, 30], bpm=[60, 60]))).render(0), "covers 0 to 30 s"),
        (lambda: source(rate=60), "synth.Contour or synth.Trace"),
        (lambda: source(ectopic_share=2), "ectopic_share must be from 0 to 0.5"),
        (lambda: synth.Contour(mean_bpm=10, swing_bpm=10), "below mean_bpm"),
        (lambda: synth.Trace(times_s=[0, 1], bpm=[60, 0]), "0 or less"),
        (lambda: synth.Trace(times_s=[1, 1], bpm=[60, 60]), "do not rise"),
        (lambda: synth.Trace(times_s=[0, 1, 2], bpm=[60, 60]), "3 times and 2 rates"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
