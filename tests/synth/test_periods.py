import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import synth

SINE = np.sin(2 * np.pi * np.arange(32) / 32)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.floats(0.3, 2), st.floats(0.1, 3), st.integers(1, 3)), min_size=1, max_size=5))
def test_each_period_has_its_own_duration_amplitude_and_shape(periods):
    durations, amplitudes, orders = zip(*periods, strict=True)
    shapes = np.sin(2 * np.pi * np.outer(orders, np.arange(64) / 64))
    wave = synth.from_periods(shapes, durations, amplitudes, fs=50)
    expected, start = [], 0
    for duration, amplitude, order in periods:
        while (time := len(expected) / 50) < start + duration - 1e-8:
            expected.append(amplitude * np.sin(2 * np.pi * order * (time - start) / duration))
        start += duration
    np.testing.assert_allclose(wave, expected, atol=3e-3)


def test_one_shape_serves_all_periods_and_rounding_adds_no_sample():
    wave = synth.from_periods(SINE, [0.1] * 3, [2] * 3, fs=100)
    np.testing.assert_allclose(wave, 2 * np.sin(2 * np.pi * np.arange(30) / 10), atol=1e-3)


def test_pulse_has_its_two_peaks_where_asked():
    shape = synth.pulse_shape(rise=0.12, echo_delay=0.5, echo_height=0.4)
    assert (shape[0], shape.min(), shape.max()) == (0, 0, 1)
    assert shape.argmax() / 256 == pytest.approx(0.12, abs=0.02)
    assert (128 + shape[128:].argmax()) / 256 == pytest.approx(0.62, abs=0.02)
    assert shape[128:].max() == pytest.approx(0.4, abs=0.01)
    assert shape[-1] < 0.01


def test_breath_peaks_after_inhaling_and_rests():
    shape = synth.breath_shape(inhale=0.25, pause=0.25)
    np.testing.assert_allclose(shape[[0, 32, 64, 128]], [0, 0.5, 1, 0.5], atol=1e-12)
    assert not shape[192:].any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: synth.from_periods(SINE, [1, 1], [1], 50), "2 durations, 1 amplitudes"),
        (lambda: synth.from_periods([SINE] * 3, [1, 1], [1, 1], 50), "3 shapes"),
        (lambda: synth.from_periods(SINE, [1, -1], [1, 1], 50), "too short"),
        (lambda: synth.from_periods(SINE, [1], [np.nan], 50), "amplitudes has missing"),
        (lambda: synth.from_periods(np.ones(8), [1], [1], 50), "flat"),
        (lambda: synth.from_periods("pulse", [1], [1], 50), "array of numbers"),
        (lambda: synth.pulse_shape(rise=0.9), "rise must be from 0.05 to 0.5"),
        (lambda: synth.breath_shape(inhale=0.6, pause=0.5), "no time to breathe out"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
