"""A confident rate is a right one: at unusual rates, and beside things that are no heart."""

import numpy as np
import pytest
from scipy import ndimage

import dqpp
import synth

pytestmark = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
SECONDS = 60


def times(fs):
    return np.arange(round(SECONDS * fs)) / fs


def beats(onsets_s, fs, heights=1.0, width_s=0.09, echo=0.4):
    """A wave and its echo after each onset, as long at any rate, and sampled with no filter against aliases."""
    age = (times(fs)[:, None] - onsets_s) / width_s
    return ((np.exp(-0.5 * age**2) + echo * np.exp(-0.5 * ((age - 3) / 1.4) ** 2)) * heights).sum(1)


def regular(bpm, rng, swing=0.02):
    steady = np.arange(-2, SECONDS + 2, 60 / bpm)
    return steady + swing * 3 * np.sin(steady / 3 + rng.uniform(0, 6)) + rng.normal(0, 0.002, len(steady))


def chest(fs, rng, mother_bpm=83):
    breath = np.sin(2 * np.pi * 0.23 * times(fs))
    pulse = beats(regular(mother_bpm, rng, 0.01), fs, width_s=0.06)
    return pulse * (1 + 0.08 * breath) + 0.2 * breath + 0.01 * rng.normal(size=len(breath))


def judged(signal, fs, source, bpm, **keys):
    """The shares of the seconds after the first 15 that are confident and wrong, and confident and right."""
    track = dqpp.track(signal, fs=fs, sources=keys.pop("sources", "adult" if source == "pulse" else None), **keys)
    sure, right = track.confidence[source].numpy() >= 0.5, np.abs(track.bpm[source].numpy() - bpm) <= 8
    return (sure & ~right)[15:].mean(), (sure & right)[15:].mean()


@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize("bpm", [36, 42, 50])
def test_a_slow_pulse_is_not_read_as_its_harmonic(bpm, causal):
    rng = np.random.default_rng(bpm)
    wrong, found = judged(beats(regular(bpm, rng), 50) + 0.02 * rng.normal(size=3000), 50, "pulse", bpm, causal=causal)
    assert wrong == 0 and found > 0.8


@pytest.mark.parametrize("bpm", [66, 75, 90])
def test_bigeminy_is_not_read_as_half_or_one_and_a_half_times_its_rate(bpm):
    rng = np.random.default_rng(bpm)
    onsets = regular(bpm, rng)
    early = np.arange(len(onsets)) % 2
    wave = beats(onsets - 0.25 * 60 / bpm * early, 50, 1 - 0.45 * early, 0.08)
    assert judged(wave + 0.02 * rng.normal(size=3000), 50, "pulse", bpm)[0] <= 0.1


def with_fetus_at(bpm):
    rng = np.random.default_rng(bpm)
    fetus = beats(regular(bpm, rng, 0.015), 50, 0.25, min(0.09, 7 / bpm))
    return judged(chest(50, rng, 95) + fetus, 50, "fetal", bpm)


SLOW = pytest.mark.xfail(reason="a steady, slow fetus is taken for a machine")


@pytest.mark.parametrize("bpm", [pytest.param(62, marks=SLOW), 85, 230, 265])
def test_a_fetus_in_danger_is_found_at_its_rate(bpm):
    wrong, found = with_fetus_at(bpm)
    assert wrong <= 0.1 and found > 0.6


@pytest.mark.parametrize("bpm", [52, 62, 75])
def test_a_steady_slow_fetus_gets_no_wrong_rate(bpm):
    assert with_fetus_at(bpm)[0] <= 0.1


@pytest.mark.parametrize("bpm", [pytest.param(40, marks=pytest.mark.xfail(reason="a harmonic passes")), 46, 58, 66])
def test_a_machine_at_a_slow_fetal_rate_is_no_fetus(bpm):
    rng, orders = np.random.default_rng(bpm), np.arange(1, 11)[:, None]
    clicks = (0.9**orders * np.sin(2 * np.pi * (orders * bpm / 60 * times(50) + rng.random((10, 1))))).sum(0)
    assert judged(chest(50, rng) + 0.03 * clicks, 50, "fetal", np.nan)[0] <= 0.1


@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize(("bpm", "band"), [(44, [60, 200]), (52, [70, 200]), (160, [40, 120])])
def test_a_rhythm_outside_its_band_gets_a_warning_and_never_its_multiple(bpm, band, causal):
    rng = np.random.default_rng(0)
    wave = beats(regular(bpm, rng), 50, width_s=min(0.09, 7 / bpm)) + 0.02 * rng.normal(size=3000)
    with pytest.warns(dqpp.InputWarning) as warned:
        track = dqpp.track(wave, fs=50, sources={"pulse": band}, causal=causal)
    assert any(f"outside its band of {band[0]} to {band[1]}" in str(warning.message) for warning in warned)
    assert track.confidence["pulse"][10:].max() < 0.5 and (track.bpm["pulse"][15:] - bpm).abs().median() < 4


@pytest.mark.parametrize("kind", ["ramp", "rounded clock", "wrapping counter"])
def test_a_clock_is_no_pulse_and_does_not_hide_one(kind):
    count, rng = np.arange(6000.0), np.random.default_rng(0)
    clock = {"ramp": 0.03 * count, "rounded clock": np.round(10.013 * count), "wrapping counter": count % 128}[kind]
    assert judged(clock, 100, "pulse", np.nan)[0] == 0
    assert judged(np.stack([clock, beats(regular(72, rng), 100)]), 100, "pulse", 72) == (0, 1)


@pytest.mark.parametrize("fs", [49.0, 51.0, 51.3])
def test_a_lamps_aliased_flicker_is_no_fetus(fs):
    lamp = 0.07 * np.sin(2 * np.pi * 100 * times(fs))
    assert judged(chest(fs, np.random.default_rng(0), 88) + lamp, fs, "fetal", np.nan)[0] <= 0.1


def test_flicker_is_doubted_before_its_steadiness_can_show():
    """One of the twelve tones lies on the mother's second harmonic, and passes."""
    rng = np.random.default_rng(0)
    tones = 0.05 * np.sin(2 * np.pi * np.linspace(105, 175, 12)[:, None] / 60 * times(50))
    signals = [chest(50, rng, rng.uniform(70, 95)) + tone + 0.03 * rng.normal(size=len(tone)) for tone in tones]
    tracks = dqpp.track([dqpp.Recording(signal[: 32 * 50], 50) for signal in signals])
    assert np.mean([track.confidence["fetal"][15:].numpy() >= 0.5 for track in tracks]) < 0.1


@pytest.mark.parametrize(("fs", "bpm"), [(12.5, 78), (12.5, 97), (15, 104)])
def test_harmonics_that_slow_sampling_folds_back_are_no_fetus(fs, bpm):
    assert judged(chest(fs, np.random.default_rng(0), bpm), fs, "fetal", np.nan)[0] <= 0.1


def test_a_weak_pulse_on_a_great_drift_is_found():
    rng = np.random.default_rng(0)
    pulse = beats(regular(68, rng), 25, width_s=0.13)
    signal = 1e5 + 80 * np.sin(times(25) / 8) + pulse / pulse.std() + 1.8 * rng.normal(size=1500)
    wrong, found = judged(signal, 25, "pulse", 68)
    assert wrong == 0 and found > 0.8


def test_an_adults_live_pulse_is_the_mean_of_the_last_8_s():
    source = synth.Source(shape=synth.pulse_shape(), rate=synth.Trace(times_s=[0, 60], bpm=[80, 116]))
    signal = synth.Mixture(duration_s=60, fs=40, sources={"pulse": source}, noise_db=-20).render(0).signal
    track = dqpp.track(signal, fs=40, sources="adult")
    assert (track.bpm["pulse"] - 80 - 0.6 * (track.time_s - 4))[15:].abs().mean() < 0.7


def anything(rng):
    """A recording from the whole range of rates, shapes, sampling rates and artefacts, its rate, and its truth."""
    fs, pregnant = float(rng.choice([12.5, 25, 30, 51.2, 80, 125, 250])), rng.random() < 0.6

    def pulse(bpm, level_db):
        shape = synth.pulse_shape(rng.uniform(0.12, 0.35), rng.uniform(0.2, 0.4), rng.uniform(0, 0.6))
        rate = synth.Contour(mean_bpm=bpm, swing_bpm=rng.uniform(0, 0.05) * bpm, variability_bpm=0.012 * bpm)
        return synth.Source(shape=shape, rate=rate, level_db=level_db, amplitude_jitter=0.04, period_jitter=0.008)

    breath = synth.Source(
        shape=synth.breath_shape(), rate=synth.Contour(mean_bpm=rng.uniform(8, 24)), period_jitter=0.05
    )
    sources = {"breath": breath, "strong": pulse(rng.uniform(50, 135) if pregnant else rng.uniform(37, 210), 0)}
    if pregnant and rng.random() < 0.7:
        sources["fetal"] = pulse(rng.uniform(53, 255), rng.uniform(-24, -8))
    bursts = synth.Motion(per_min=rng.choice([0, 2]), level_db=rng.uniform(-5, 12), duration_s=rng.uniform(2, 8))
    recipe = synth.Mixture(duration_s=SECONDS, fs=fs, sources=sources, noise_db=rng.uniform(-35, -12), motion=bursts)
    case = recipe.render(int(rng.integers(1000)))
    signal, time_s = case.signal + rng.uniform(0, 3) * times(fs), times(fs)
    artefact = rng.choice(["none", "flicker", "gap", "step", "coarse"])
    signal += (artefact == "flicker") * 0.2 * np.sin(2 * np.pi * rng.uniform(1, 4) * time_s)
    signal += (artefact == "step") * 20 * (time_s > rng.uniform(10, 50))
    signal[(artefact == "gap") & (np.abs(time_s - rng.uniform(10, 50)) < 3)] = np.nan
    signal = np.round(8 * signal) if artefact == "coarse" else signal
    seconds = (np.arange(1, SECONDS) * fs).astype(int)
    truth = {name: ndimage.uniform_filter1d(bpm, round(4 * fs))[seconds] for name, bpm in case.rates_bpm.items()}
    names = {"maternal": truth["strong"], "fetal": truth.get("fetal", np.nan)}
    return (
        rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6) * signal,
        fs,
        names if pregnant else {"pulse": truth["strong"]},
    )


def test_over_the_whole_range_a_confident_answer_is_right():
    shares = {"maternal": [], "fetal": [], "pulse": []}
    for seed in range(40):
        signal, fs, truth = anything(np.random.default_rng(seed))
        track = dqpp.track(signal, fs=fs, sources="adult" if "pulse" in truth else "pregnancy")
        for name, bpm in truth.items():
            sure, right = track.confidence[name].numpy() >= 0.5, np.abs(track.bpm[name].numpy() - bpm) <= 8
            shares[name].append([(sure & ~right)[15:].mean(), (sure & right)[15:].mean()])
    for name, least_found in {"maternal": 0.85, "pulse": 0.85, "fetal": 0.3}.items():
        wrong, found = np.transpose(shares[name])
        assert wrong.sum() <= 0.04 * found.sum() and wrong.max() <= 0.25 and found.mean() > least_found, name
