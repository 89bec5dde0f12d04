from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import synth

FS = 125
SHAPE = synth.pulse_shape(rise=0.18, echo_delay=0.35, echo_height=0.45)
BIDMC = Path(__file__).parents[3] / "shared/data/bidmc"


def recording(period_s, amplitudes=None):
    """Sixty uneven beats on an offset, drifting, noisy baseline, and their onsets."""
    rng = np.random.default_rng(0)
    durations = period_s * rng.uniform(0.9, 1.1, 60)
    wave = synth.from_periods(SHAPE, durations, np.ones(60) if amplitudes is None else amplitudes, FS)
    drift = 0.3 * np.sin(2 * np.pi * 0.05 * np.arange(len(wave)) / FS)
    return 500 + wave + drift + 0.01 * rng.standard_normal(len(wave)), durations.cumsum() - durations


@pytest.mark.parametrize(("period_s", "range_bpm"), [(0.35, (35, 220)), (1.3, (35, 220)), (4, (5, 40))])
def test_each_beat_is_found_once_at_its_foot(period_s, range_bpm):
    signal, onsets = recording(period_s)
    found = synth.find_beats(signal, FS, range_bpm)
    # The first beat has no trough before it, so it may be left out.
    np.testing.assert_allclose(found[found > period_s / 2], onsets[1:], atol=0.06 * period_s)


def test_mean_shape_recovers_the_shape_despite_artefacts():
    signal, onsets = recording(0.8)
    for onset in onsets[[10, 30, 45]]:
        start = round(onset * FS) + 45
        signal[start : start + 40] += 1.5 * np.hanning(40)
    mean = synth.mean_shape(signal, FS)
    assert min(np.abs(np.roll(mean, shift) - SHAPE).max() for shift in range(-4, 12)) < 0.06


def test_cut_beats_keep_their_heights_in_order():
    amplitudes = 1 + 0.3 * np.sin(np.arange(60))
    heights = synth.cut_beats(recording(0.8, amplitudes)[0], FS).max(axis=1)
    np.testing.assert_allclose(heights[-58:], amplitudes[1:-1], atol=0.07)


def test_a_dropout_yields_no_beats():
    amplitudes = np.ones(60)
    amplitudes[20:30] = 0
    beats = synth.cut_beats(recording(0.8, amplitudes)[0], FS)
    assert len(beats) in (47, 48)
    assert min(np.corrcoef(beat, SHAPE)[0, 1] for beat in beats) > 0.9


def test_retime_follows_a_chirp_and_loops_the_beats():
    beats = np.outer([1, 2, 3], np.sin(2 * np.pi * np.arange(64) / 64))
    times = np.arange(1000) / 100
    cycles = times + 0.05 * times**2
    expected = (1 + np.floor(cycles) % 3) * np.sin(2 * np.pi * cycles)
    np.testing.assert_allclose(
        synth.retime(beats, synth.Trace(times_s=[0, 10], bpm=[60, 120]), 100), expected, atol=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(2000), FS), "flat"),
        ((SHAPE[:20], FS), "too short"),
        ((np.tile(SHAPE, 2), 256), "Found only"),
        (([0, np.nan], FS), "missing"),
        ((np.ones((2, 2000)), FS), "1-D"),
        ((np.tile(SHAPE, 9), 5), "too fast for fs=5"),
        ((np.tile(SHAPE, 9), FS, (90, 40)), "range_bpm must be"),
    ],
)
def test_unusable_recordings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        synth.find_beats(*arguments)


@pytest.mark.skipif(not BIDMC.is_dir(), reason="needs the BIDMC recordings")
@pytest.mark.parametrize("record", ["01", "06", "52"])
def test_real_beats_agree_with_the_bedside_ecg_rate(record):
    pleth = pd.read_csv(BIDMC / f"bidmc_{record}_Signals.csv", usecols=[" PLETH"])[" PLETH"]
    bpm = pd.read_csv(BIDMC / f"bidmc_{record}_Numerics.csv")[" HR"]
    assert len(synth.find_beats(pleth, 125)) == pytest.approx(8 * np.nanmean(bpm), rel=0.03)
