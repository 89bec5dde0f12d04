"""Where the fetus is among the channels is learnt from the fetus, and nothing else about the channels matters."""

import numpy as np
import pytest
import torch
from scipy import linalg, ndimage, optimize, signal

import dqpp
import synth
from rttraq.beams import mvdr_weights
from rttraq.joint.preprocessing import FS, low_passed
from rttraq.joint.steering import Lines, depth_prior, initial_moments, steer

pytestmark = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
SEEDS, RATE_HZ, SECONDS = range(8), 40, 60


def likeness(first, second, metric):
    return abs(first @ metric @ second) / np.sqrt((first @ metric @ first) * (second @ metric @ second))


@pytest.mark.parametrize("seed", range(5))
def test_a_clear_excess_gives_the_generalised_eigenvector_and_none_gives_the_guess(seed):
    rng = np.random.default_rng(seed)
    precision, share, guess = np.cov(rng.normal(size=(5, 12))), rng.normal(size=5), rng.uniform(0.5, 1, 5)
    excess = 3 * np.outer(precision @ share, precision @ share) / (share @ precision @ share) + 0.01 * np.eye(5)
    found, unmoved = (
        steer(torch.tensor(np.stack([own, precision, precision])), torch.tensor(guess)).numpy()
        for own in (excess, 0 * excess)
    )
    assert likeness(found, linalg.eigh(excess, precision)[1][:, -1], precision) > 0.9999
    np.testing.assert_allclose(unmoved, guess / np.linalg.norm(guess))


@pytest.mark.parametrize("seed", range(5))
def test_a_given_rate_reveals_the_shares_under_shared_noise_and_follows_their_drift(seed):
    rng, time_s = np.random.default_rng(seed), np.arange(400 * FS) / FS
    mixing, (early, late) = rng.normal(size=(6, 6)) * [3, 2, 0.3, 0.3, 0.3, 0.3], rng.uniform(0, 0.15, (2, 6))
    precision = np.linalg.inv(mixing @ mixing.T + 0.04 * np.eye(6))
    pulse = np.sin(2 * np.pi * 2.3 * time_s) + 0.5 * np.sin(2 * np.pi * 4.6 * time_s)
    channels = np.where(time_s < 120, early[:, None], late[:, None]) * pulse + 0.2 * rng.normal(size=(6, len(pulse)))
    windows = torch.tensor(channels + mixing @ rng.normal(size=channels.shape)).unfold(1, 16 * FS, FS).transpose(0, 1)
    scale, rows = windows.std(-1), torch.ones(1, len(windows))
    lines = Lines.of(windows / scale[..., None], torch.ones_like(windows), scale)
    found = (lines.follow(138 * rows, rows, initial_moments(1, 6), depth_prior(None, 6))[0] * scale).numpy()
    assert likeness(found[100], early, precision) > 0.9 and likeness(found[-1], late, precision) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_the_beam_passes_its_source_with_the_least_power(seed):
    rng = np.random.default_rng(seed)
    covariance, share = np.cov(rng.normal(size=(5, 12))), rng.normal(size=5)
    passes = {"type": "eq", "fun": lambda weights: weights @ share - 1}
    least = optimize.minimize(lambda weights: weights @ covariance @ weights, share, constraints=passes, tol=1e-12)
    np.testing.assert_allclose(mvdr_weights(torch.tensor(covariance), torch.tensor(share)), least.x, atol=1e-5)


def test_the_low_pass_is_butterworths():
    noise = np.random.default_rng(0).normal(size=400)
    expected = signal.sosfilt(signal.butter(10, 5.4, fs=FS, output="sos"), noise)
    np.testing.assert_allclose(low_passed(torch.tensor(noise), 5.4)[80:], expected[80:], atol=1e-4)


@pytest.fixture(scope="module")
def patients(make_case):
    return [make_case("pregnancy", f"duration_s={SECONDS}", f"fs={RATE_HZ}", seed=seed) for seed in SEEDS]


@pytest.fixture(scope="module")
def probes(patients):
    recipe = synth.Probe(
        wavelengths_nm=[740, 850],
        distances_cm=[1.5, 4.5, 7],
        depth_mm=18,
        snr_db=3,
        saturation_pct={"maternal": 98, "fetal": 45},
    )
    return [np.stack(list(recipe.render(case, seed).channels.values())) for seed, case in enumerate(patients)]


def fetal(signals, **keys):
    """Rates and confidence after the first 20 s, each of shape (recordings, seconds)."""
    tracks = dqpp.track([dqpp.Recording(own, RATE_HZ) for own in signals], **keys)
    return np.array([[own.bpm["fetal"][20:].numpy(), own.confidence["fetal"][20:].numpy()] for own in tracks]).swapaxes(
        0, 1
    )


def errors(bpm, patients):
    truth = [ndimage.uniform_filter1d(case.rates_bpm["fetal"], 4 * RATE_HZ)[RATE_HZ::RATE_HZ][20:] for case in patients]
    return np.abs(bpm - truth).mean(1)


@pytest.fixture(scope="module")
def as_wired(probes):
    return fetal(probes)


def rewired(light, rng):
    return rng.permutation(light) * rng.choice([-1, 1], (len(light), 1)) * 10 ** rng.uniform(-9, 3, (len(light), 1))


def with_dead(light, rng):
    return np.insert(light, rng.integers(len(light) + 1), rng.choice([0, 4095, np.nan]), 0)


def with_copy(light, rng):
    return np.insert(light, rng.integers(len(light) + 1), 7 - 0.3 * rng.choice(light), 0)


@pytest.mark.parametrize("change", [rewired, with_dead, with_copy])
def test_wiring_changes_next_to_nothing(probes, as_wired, change):
    bpm, confidence = np.abs(fetal([change(own, np.random.default_rng(n)) for n, own in enumerate(probes)]) - as_wired)
    assert bpm.mean(1).max() < 0.1 and confidence.mean(1).max() < 0.01


@pytest.mark.parametrize("change", [with_dead, with_copy])
def test_a_lone_channel_is_as_good_beside_a_useless_one(patients, change):
    alone = [case.signal[None] for case in patients]
    bpm, confidence = np.abs(
        fetal([change(own, np.random.default_rng(n)) for n, own in enumerate(alone)]) - fetal(alone)
    )
    assert bpm.max() < 0.1 and confidence.max() < 0.01


def test_noise_above_the_pulses_changes_next_to_nothing(patients, probes, as_wired):
    rng, high_pass = np.random.default_rng(0), signal.butter(8, 7, "high", fs=RATE_HZ, output="sos")
    hiss = [np.diff(np.log(own[-1])).std() * signal.sosfilt(high_pass, rng.normal(size=own.shape)) for own in probes]
    bpm, confidence = fetal([own * (1 + noise) for own, noise in zip(probes, hiss, strict=True)])
    assert abs(errors(bpm, patients).mean() - errors(as_wired[0], patients).mean()) < 0.3
    assert np.abs(confidence - as_wired[1]).mean() < 0.05


def hidden(case, rng, where):
    """Six channels that share two loud noises, with the fetus in some. Its own level hides it in each."""
    shared = signal.sosfilt(signal.butter(2, 5, fs=RATE_HZ, output="sos"), rng.normal(size=(2, len(case.signal))))
    rest = rng.uniform(0.5, 1.5, (6, 1)) * (case.sources["maternal"] + case.sources["respiration"])
    rest += 0.7 * rng.normal(size=(6, 2)) @ shared + 0.1 * rng.normal(size=rest.shape)
    return rest + 0.5 * np.isin(np.arange(6), where)[:, None] * case.sources["fetal"]


def test_the_detectors_together_find_a_fetus_that_none_finds_alone(patients):
    """In any two of the channels, which differ from the others in nothing else."""
    rngs = [np.random.default_rng(seed) for seed in SEEDS]
    places = [rng.choice(6, 2, replace=False) for rng in rngs]
    signals = [hidden(*own) for own in zip(patients, rngs, places, strict=True)]
    bpm, confidence = fetal(signals)
    assert ((errors(bpm, patients) < 5) & ((confidence > 0.5).mean(1) > 0.5)).sum() >= len(SEEDS) - 1
    alone = [
        errors(fetal([own[where[n]] for own, where in zip(signals, places, strict=True)])[0], patients) for n in (0, 1)
    ]
    assert np.minimum(*alone).mean() > 2 * errors(bpm, patients).mean()


def test_distances_say_where_to_look_first_and_wrong_ones_are_overruled(patients):
    signals = [hidden(case, np.random.default_rng(seed), [4, 5]) for seed, case in enumerate(patients)]

    def sure(distances_cm):
        tracks = dqpp.track([dqpp.Recording(own, RATE_HZ) for own in signals], distances_cm=distances_cm)
        return np.mean([own.confidence["fetal"].numpy() for own in tracks], 0)

    right, none, wrong = sure([1.5, 3, 8]), sure(None), sure([8, 3, 1.5])
    assert (
        right[:12].mean() > 2 * max(none[:12].mean(), wrong[:12].mean())
        and wrong[-15:].mean() > 0.8 * right[-15:].mean()
    )


def test_distances_go_by_the_channels_names_and_must_fit_them(probes):
    names = ["a_740", "b_740", "c_740", "a_850", "b_850", "c_850"]
    recording = dqpp.Recording(probes[0][[0, 2, 4, 1, 3, 5], :800], RATE_HZ, names)
    by_detector, by_channel = (dqpp.track(recording, distances_cm=cm) for cm in ([1.5, 4.5, 7], [1.5, 4.5, 7] * 2))
    assert torch.equal(by_detector.bpm["fetal"], by_channel.bpm["fetal"])
    assert not torch.equal(by_detector.bpm["fetal"], dqpp.track(recording).bpm["fetal"])
    for bad, cause in (([1, 2, 3, 4], "4 value"), ([1, -2, 3], "A distance"), ({"a_740": 1}, "no channel b_740")):
        with pytest.raises(dqpp.InputError, match=cause):
            dqpp.separate(recording, distances_cm=bad)
