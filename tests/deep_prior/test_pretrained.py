"""The pre-trained network, on mixtures that its training never drew."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import dqpp
from dqpp.cli import main
from dqpp.deep_prior.pretrained import SHIPPED_WEIGHTS, load_networks
from synth.population.patients import draw_mixture


@pytest.fixture(scope="module")
def cases():
    """With all three sources, and a fetus no more than 20 dB under the mother."""
    drawn = (draw_mixture(120, np.random.default_rng([99, number])) for number in range(12))
    return [case for case in drawn if len(case.sources) == 3 and case.sources["fetal"].std() > 0.1][:5]


def separate(case, method, signal=None):
    return dqpp.separate(case.signal if signal is None else signal, case.rates_bpm, fs=case.fs, method=method)


def test_the_network_beats_its_own_input_for_every_source(cases, make_method, sdr):
    method = make_method("dqpp")
    with_it, without = (
        np.array([[sdr(wave, case.sources[n]) for n, wave in separate(case, m).sources.items()] for case in cases])
        for m in (method, method.start)
    )
    assert ((with_it - without).mean(0) > 0.15).all()


def test_units_and_sign_change_nothing_and_the_fits_verdicts_are_kept(make_case):
    case = make_case("mix4", "duration_s=120")
    plain, scaled = (separate(case, "dqpp", factor * case.signal) for factor in (1, -1e7))
    torch.testing.assert_close(scaled.sources["fetal"] / -1e7, plain.sources["fetal"], atol=2e-3, rtol=0)
    assert plain.snr_db is not None and not plain.inpaintings  # it masks nothing
    with pytest.warns(dqpp.InputWarning, match="No fetal signal was found"):
        assert not separate(case, "dqpp", case.signal - case.sources["fetal"]).sources["fetal"].any()


def test_one_command_trains_weights_that_repeat_and_separate(cases, make_method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for out in "ab":
        assert main(["train", "experiment=pretraining", "recordings=5", "epochs=12", f"out={out}"]) == 0
    first, second = (load_networks(f"{out}/prior.npz").state_dict() for out in "ab")
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert sum(json.loads(Path("a/summary.json").read_text())["unseen_gain_db"].values()) > 0
    own, shipped = (separate(cases[0], make_method("dqpp", *keys)) for keys in (["pretrained.weights=a/prior.npz"], []))
    assert not torch.allclose(own.sources["maternal"], shipped.sources["maternal"])


def test_a_result_is_outdated_when_its_weights_have_changed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["synth", "mixture.duration_s=30", "out=case"]) == 0
    words = ["separate", "case", "method=dqpp", "method.pretrained.weights=own.npz", "report=false"]
    with np.load(SHIPPED_WEIGHTS) as shipped:
        np.savez("own.npz", **shipped)
        assert main(words) == main(words) == 0
        np.savez("own.npz", **{**shipped, "cells.head.bias": np.zeros(6)})
    assert main(words) == 0 and "before a change to own.npz" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 9}, "format version 9"),
        ({"cells.head.bias": np.full(6, np.nan)}, "does not hold"),
        ({"beats.head.weight": np.zeros(2)}, "does not hold"),
        ({"harmonic": np.array([True], dtype=object)}, "does not hold"),
    ],
)
def test_weights_are_small_versioned_and_checked(changes, message, tmp_path):
    assert SHIPPED_WEIGHTS.stat().st_size < 2e6
    with np.load(SHIPPED_WEIGHTS) as shipped:
        np.savez(tmp_path / "prior.npz", **{**shipped, **changes})
    with pytest.raises(dqpp.InputError, match=message):
        load_networks(tmp_path / "prior.npz")
