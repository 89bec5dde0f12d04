import numpy as np
import pytest

from dqpp import config


@pytest.fixture(scope="session")
def make_case():
    """Render a mixture: make_case("mix1", "duration_s=60")."""

    def make(name, *overrides, seed=0):
        keys = [f"~mixture.{key[1:]}" if key[0] == "~" else f"mixture.{key}" for key in overrides]
        return config.build(config.compose("synth", [f"mixture={name}", *keys]), "mixture").render(seed)

    return make


@pytest.fixture(scope="session")
def make_method():
    """Build a method: make_method("dqpp", "passes=1")."""

    def make(name, *overrides):
        keys = [f"method.{key}" for key in overrides]
        return config.build(config.compose("separator", [f"method={name}", *keys]), "method")

    return make


@pytest.fixture(scope="session")
def sdr():
    """Plain SDR in dB over the samples that were estimated, written apart from the package's."""

    def score(estimate, truth):
        error = np.asarray(estimate) - truth
        kept = np.isfinite(error)
        return 10 * np.log10(np.sum(truth[kept] ** 2) / np.sum(error[kept] ** 2))

    return score
