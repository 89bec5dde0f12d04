import os
import shutil
import time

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


@pytest.fixture(scope="session")
def chromium():
    binary = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not binary or not (driver := shutil.which("chromedriver")):
        pytest.skip("needs Chromium and chromedriver on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [
        *flags.split(),
        "disable-sync",
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *["no-sandbox"] * is_root,
    ]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


@pytest.fixture
def browser(chromium):
    """Headless Chromium, whose console must stay free of errors."""
    chromium.get("about:blank")
    chromium.get_log("browser")
    yield chromium
    assert [entry["message"] for entry in chromium.get_log("browser")] == []
    chromium.get("about:blank")


@pytest.fixture(scope="session")
def until():
    """Wait for something to be true, and give it."""

    def wait(look):
        deadline = time.monotonic() + 120
        while not (found := look()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.02)
        return found

    return wait
