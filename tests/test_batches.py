from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

import dqpp
from dqpp import config
from dqpp.validation import notices
from dqpp.validation.given import is_batch
from rttraq import Rows, Tracker, batches, tracker


@pytest.fixture(scope="module")
def signal(make_case):
    return make_case("demo").signal


@contextmanager
def threads(count):
    usual = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
        assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(usual)


class Summing(Tracker):
    """Each row is the sum of its stream's samples so far. It notes the shape of each block."""

    def __init__(self):
        super().__init__(10, {"pulse": [1, 100]})
        self.blocks = []

    def initial_state(self, streams, channels):
        return {"count": torch.tensor(0), "sum": torch.zeros(streams * channels, 1)}

    def _advance(self, block, state):
        self.blocks.append(block.shape)
        sums, count = state["sum"] + block.flatten(0, 1).cumsum(-1), state["count"] + torch.arange(block.shape[-1])
        due = (count % 10 == 0) & (count > 0)
        rows = sums[:, due].unflatten(0, block.shape[:2]).sum(1, keepdim=True)
        return Rows(count[due] / 10, rows, rows, rows[:, 0]), {"count": count[-1] + 1, "sum": sums[:, -1:]}


def tracked(*arguments, **keys):
    with notices.collect() as warnings:
        return dqpp.track(*arguments, **keys), warnings


def assert_each_gets_its_own(recordings, motion, **keys):
    with threads(2):
        results, warnings = tracked(recordings, motion=motion, **keys)
    for number, (result, recording) in enumerate(zip(results, recordings, strict=True)):
        with threads(1):
            alone, own = tracked(recording, motion=motion[number], **keys)
        torch.testing.assert_close(vars(result), vars(alone), atol=0.02, rtol=0)
        prefix = f"recording[{number}]: "
        assert [message.removeprefix(prefix) for message in warnings if message.startswith(prefix)] == own
    return warnings


@pytest.mark.parametrize(
    "keys", [{"causal": False}, *({"tracker": name} for name in config.options("tracker") if "_p" not in name)], ids=str
)
def test_each_recording_gets_its_own_result_and_warnings(signal, keys):
    gapped = signal[:1900].copy()
    gapped[1000:1400] = np.nan
    recordings = [
        dqpp.Recording(signal[2000:3601], 80),
        dqpp.Recording(gapped, 80, start_s=100),
        dqpp.Recording(signal[:900:2], 40.1),
        dqpp.Recording(signal[3000:4600], 80),
        dqpp.Recording(signal[:1000].reshape(2, -1), 80),
        dqpp.Recording(signal[500:1000], 80),
        dqpp.Recording(signal[700:1200], 80),
        dqpp.Recording(signal[100:2000], 80),
    ]
    motion = [None] * 6 + [np.random.default_rng(0).normal(size=(1, 500)), None]
    warnings = assert_each_gets_its_own(recordings, motion, **keys)
    assert any(message.startswith("recording[1]: Confidence is low") for message in warnings)


@pytest.mark.parametrize("seed", range(8))
def test_streams_of_any_lengths_keep_their_own_samples_in_steps_that_fit_the_memory(seed, monkeypatch):
    rng, summing, shares = np.random.default_rng(seed), Summing(), []
    monkeypatch.setattr(tracker, "_CPU_STEP_BYTES", budget := int(rng.integers(10, 400)) * summing.bytes_a_second(1))
    signals = [rng.normal(size=(rng.integers(1, 3), rng.integers(1, 900))) for _ in range(rng.integers(1, 40))]
    streams = [batches.Stream(summing, torch.from_numpy(signal), 0) for signal in signals]
    for signal, rows in zip(
        signals, batches.track_streams(streams, True, torch.device("cpu"), shares.append), strict=True
    ):
        np.testing.assert_allclose(rows.bpm[0, 0], signal.sum(0).cumsum()[10::10], atol=1e-9)
    assert max(shape.numel() / 10 for shape in summing.blocks) * summing.bytes_a_second(1) <= budget
    assert sum(shape.numel() for shape in summing.blocks) < 1.1 * sum(signal.size for signal in signals)
    assert shares == sorted(shares) and shares[-1] == pytest.approx(1)


def test_a_step_grows_with_the_memory(monkeypatch):
    monkeypatch.setattr(tracker, "_CPU_STEP_BYTES", 2**30)
    summing = Summing()
    summing(torch.zeros(32, 1, 1500), summing.initial_state(32, 1))
    assert summing.blocks == [(32, 1, 1500)]


def test_an_interruption_stops_every_thread(monkeypatch):
    def interrupt(share):
        raise KeyboardInterrupt

    summing = Summing()
    monkeypatch.setattr(tracker, "_CPU_STEP_BYTES", summing.bytes_a_second(1))
    monkeypatch.setattr("rttraq.threads._PROGRESS_S", 0.01)
    with threads(2), pytest.raises(KeyboardInterrupt):
        batches.track_streams(
            [batches.Stream(summing, torch.zeros(1, 10**6), 0)] * 3, True, torch.device("cpu"), interrupt
        )
    assert len(summing.blocks) < 10**5


def test_what_was_one_recording_still_is(signal):
    rows = signal[:1000].reshape(2, -1)
    expected, _ = tracked(rows, fs=80)
    for given in (rows.tolist(), list(rows), tuple(torch.from_numpy(rows)), [pd.Series(row) for row in rows]):
        torch.testing.assert_close(vars(tracked(given, fs=80)[0]), vars(expected))
    assert not any(map(is_batch, (rows[0].tolist(), list(rows[0]), [rows[0]], [], ["a.csv", "b.csv"])))
    assert all(map(is_batch, ([rows], [rows.tolist()] * 2, [rows[0], rows[0, 1:]], [pd.DataFrame(rows.T), rows[0]])))


def test_a_mistake_names_its_recording(signal):
    with pytest.raises(dqpp.InputError, match=r"recording\[1\]: The recording is too short"):
        dqpp.track([signal, signal[:100]], fs=80)
    with pytest.raises(dqpp.InputError, match=r"recording\[1\]: The tracker has its own"):
        dqpp.track([dqpp.Recording(signal, fs) for fs in (80, 50)], tracker=dqpp.make_tracker(80))
    with pytest.raises(dqpp.InputError, match="an entry or None for each"):
        dqpp.track([signal, signal[:900]], fs=80, motion=np.ones((2, 900)))
