import numpy as np

import dqpp

TIME = np.arange(60 * 120) / 120


def pulse(bpm):
    phase = 2 * np.pi * bpm / 60 * TIME
    return np.sin(phase) + 0.5 * np.cos(2 * phase)


def test_the_papers_case_a_fetus_at_126_under_a_mother_at_97_needs_only_rough_rates(sdr):
    fetal, noise = 0.4 * pulse(126), 0.3 * np.random.default_rng(0).normal(size=len(TIME))
    rates, tracker = {"maternal": 92, "fetal": 133}, dqpp.make_tracker(120, sources="adult")  # which adds no third
    found = dqpp.separate(pulse(97) + fetal + noise, rates, fs=120, method="dpt", tracker=tracker).sources
    assert sdr(found["fetal"], fetal) > 10
    assert sdr(found["maternal"], pulse(97)) > 15


def test_freezing_keeps_an_artefact_out_of_the_waveform(make_method, sdr):
    burst = 30 * np.random.default_rng(0).normal(size=len(TIME)) * (np.abs(TIME - 30) < 1.5)
    frozen, running = (
        dqpp.separate(pulse(137) + burst, {"fetal": 137}, fs=120, method=make_method("dpt", f"freeze={freeze}"))
        for freeze in ("true", "false")
    )
    assert sdr(frozen.sources["fetal"], pulse(137)) > max(12, sdr(running.sources["fetal"], pulse(137)) + 6)
