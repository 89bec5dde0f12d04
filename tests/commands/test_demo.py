import re

import numpy as np
import pandas as pd
import pytest

from dqpp.cli import main


def test_the_printed_scores_are_those_of_the_files(capsys):
    assert main(["demo", "method=masking"]) == 0
    printed = capsys.readouterr().out
    found = pd.read_csv("out/demo/result/sources.csv")
    for name, truth in pd.read_csv("out/demo/case/truth.csv").drop(columns="time_s").items():
        sdr_db = 10 * np.log10(np.sum(truth**2) / np.sum((truth - found[f"ppg.{name}"]) ** 2))
        assert float(re.search(rf"{name} +(\S+) dB", printed)[1]) == pytest.approx(sdr_db, abs=0.051)
