import threading

import numpy as np
import pytest
import torch

import dqpp
from rttraq.joint import tracker
from rttraq.threads import in_parallel

CPU = torch.device("cpu")


@pytest.fixture
def two_threads():
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(usual)


def test_tasks_run_side_by_side_and_their_progress_is_weighted(two_threads):
    both, shares = threading.Barrier(2, timeout=60), []

    def task(share):
        return lambda report: (both.wait(), report(share), share, torch.is_grad_enabled())[2:]

    with torch.no_grad():
        assert in_parallel([task(1), task(0.5)], CPU, shares.append, [1, 3]) == [(1, False), (0.5, False)]
    assert shares[-1] == 0.625 and torch.get_num_threads() == 2


def test_a_failure_stops_the_other_tasks(two_threads):
    def endless(report):
        while True:
            report(0)

    with pytest.raises(ZeroDivisionError):
        in_parallel([endless, lambda report: 1 / 0], CPU, lambda share: None)


@pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
@pytest.mark.parametrize("fs", [25, 12.7])
def test_a_long_recording_in_stretches_gives_the_rows_of_one_pass(make_case, monkeypatch, two_threads, fs):
    case = make_case("pregnancy", "duration_s=130", f"fs={fs}")
    whole = dqpp.track(case.signal, fs=fs, causal=False)
    monkeypatch.setattr(tracker, "_STRETCH_S", 45)
    monkeypatch.setattr(tracker, "REHEARSAL_S", 50)
    cut = dqpp.track(case.signal, fs=fs, causal=False)
    assert torch.equal(cut.time_s, whole.time_s)
    for name in ("maternal", "fetal"):
        assert np.abs((cut.bpm[name] - whole.bpm[name]).numpy()).mean() < 0.15
