"""The key ``waveforms``, and the bar's way through a command."""

from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqpp
from dqpp import config
from dqpp.cli import main
from dqpp.progress import Stage, stages
from dqpp.report import terminal


@pytest.fixture(autouse=True)
def light(make_case, in_empty_folder):
    case = make_case("demo", "fs=25", "duration_s=24")
    channels = config.build(config.compose("synth", ["light=single"]), "light").render(case, 0).channels
    pd.DataFrame(channels).to_csv("a.csv", index=False)


@pytest.mark.parametrize(("command", "stem"), [("separate", "sources"), ("spo2", "absorbance")])
def test_compact_waveforms_and_none_load_like_the_full_ones(command, stem):
    words, results = [command, "a.csv", "fs=25", "rates={maternal:80,fetal:140}", "report=false"], {}
    for kind in ("full", "compact", "none"):
        assert main([*words, f"waveforms={kind}", f"out={kind}"]) == 0
        results[kind] = dqpp.load(f"{kind}/a")
    full, compact, none = (getattr(result, "separation", result) for result in results.values())
    for name in ("sources", "removed"):
        assert list(getattr(full, name)) == list(getattr(compact, name))
        for source, wave in getattr(full, name).items():
            np.testing.assert_allclose(getattr(compact, name)[source], wave, rtol=1e-7)
    np.testing.assert_allclose(dqpp.read(f"compact/a/{stem}.npz").data, dqpp.read(f"full/a/{stem}.csv").data, rtol=1e-7)
    assert Path(f"compact/a/{stem}.npz").stat().st_size < 0.4 * Path(f"full/a/{stem}.csv").stat().st_size
    assert not [file for file in Path("none/a").iterdir() if file.stem in (stem, "removed")]
    if command == "spo2":
        pd.testing.assert_frame_equal(results["none"].to_dataframe(), results["full"].to_dataframe())
    else:
        assert none.sources["fetal"].isnan().all() and none.rates_bpm["fetal"].equal(full.rates_bpm["fetal"])


def test_stages_divide_a_plain_callables_shares():
    shares = []
    first, second = stages(shares.append, first=1, second=3)
    first(1), stages(second, early=2, late=1)[1](0), second(1)
    assert shares == [0.25, 0.75, 1]


def test_the_bar_names_each_stage_and_only_moves_on(monkeypatch):
    shown = []

    @contextmanager
    def bar(*labels):
        yield Stage(lambda share, stage: shown.append((share, stage.name)))

    monkeypatch.setattr(terminal, "progress", bar)
    assert main(["spo2", "a.csv", "fs=25", "rates={maternal:80,fetal:140}"]) == 0
    shares, names = zip(*shown, strict=True)
    order = [name for name, _ in groupby(names)]
    assert order[:3] == ["reading", "loading PyTorch", "measuring"]
    assert order.index("writing") < order.index("computing charts") < order.index("drawing the report")
    assert (shares[0], shares[-1]) == (0, 1) and (np.diff(shares) > -1e-12).all() and np.diff(shares).max() < 0.35


def test_the_bar_creeps_through_a_stage_that_cannot_tell_how_far_it_is(monkeypatch):
    made, creeping = [], terminal._Creeping
    monkeypatch.setattr(terminal, "_Creeping", lambda *given, **keys: made.append(creeping(*given, **keys)) or made[0])

    def after(redraws):
        for _ in range(redraws):
            made[0].get_renderables()
        return made[0].tasks[0].completed

    with terminal.progress("a.csv") as bar:
        loading, computing = stages(bar, loading=1, computing=3)
        loading(0)
        assert 0 < after(10) < after(10) < after(200) < 0.25
        computing(0.5)
        assert after(10) == 0.625
