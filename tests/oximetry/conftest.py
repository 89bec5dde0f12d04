import functools

import numpy as np
import pytest

import dqpp
from dqpp import config


@pytest.fixture(scope="session")
def shine(make_case):
    """Light, rates and the true saturation at each row: shine("probe", "ambient=1")."""

    @functools.cache
    def make(name="single", *overrides, mixture=()):
        case = make_case("pregnancy", "duration_s=100", "fs=40", *mixture)
        keys = [f"light={name}", "light.saturation_pct.fetal=[55,40]", *(f"light.{key}" for key in overrides)]
        lit = config.build(config.compose("synth", keys), "light").render(case, 0)
        recording = dqpp.Recording(list(lit.channels.values()), lit.fs, list(lit.channels))
        rates = {source: (np.arange(100), bpm[::40]) for source, bpm in case.rates_bpm.items()}
        return recording, rates, lit.saturation_pct["fetal"][40::40]

    return make
