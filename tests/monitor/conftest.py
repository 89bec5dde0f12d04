import json
import os
import re
import sys
import threading
import urllib.request
from pathlib import Path

import pandas as pd
import pytest

from dqpp import config
from dqpp.cli import main
from dqpp.commands import monitor as command


@pytest.fixture(scope="session")
def light(make_case):
    """A minute at 40 Hz: the table, and the true fetal rate."""
    case = make_case("demo", "fs=40")
    lit = config.build(config.compose("synth", ["light=single", "light.saturation_pct.fetal=45"]), "light").render(
        case, 0
    )
    return pd.DataFrame(lit.channels), case.rates_bpm["fetal"]


class Running:
    """`dqpp monitor` in a thread, with a pipe for its standard input."""

    def __init__(self, words, pipe, lines, until):
        self.pipe, self.lines, self.status = pipe, lines, None
        self.thread = threading.Thread(
            target=lambda: setattr(self, "status", main(["monitor", *words, "port=0"])), daemon=True
        )
        self.thread.start()
        self.address = re.search(r"http://\S+", until(lambda: lines)[0])[0]

    def send(self, text):
        self.pipe.write(text)
        self.pipe.flush()

    def state(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.address + "state") as answer:
            return json.load(answer)

    def finish(self):
        self.pipe.close()
        self.thread.join(120)
        (folder,) = Path("out/monitor").iterdir()
        return folder


@pytest.fixture
def monitor(tmp_path, monkeypatch, until):
    monkeypatch.chdir(tmp_path)
    lines, (reading, writing) = [], os.pipe()
    monkeypatch.setattr(command.terminal, "result", lines.append)
    with open(reading) as stdin, open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield lambda *words: Running(words, pipe, lines, until)
