import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dqpp.cli import main


def test_it_goes_from_light_to_a_report_and_prints_the_scores_of_its_files(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    found = pd.read_csv("out/demo/result/sources.csv")
    for name, truth in pd.read_csv("out/demo/case/truth.csv").drop(columns="time_s").items():
        sdr_db = 10 * np.log10(np.sum(truth**2) / np.sum((truth - found[f"ppg.{name}"]) ** 2))
        assert float(re.search(rf"{name} +(\S+) dB", printed)[1]) == pytest.approx(sdr_db, abs=0.051)
    summary = json.loads(Path("out/demo/oximetry/summary.json").read_text())
    assert {"rates.csv", "absorbance.csv", "spo2.csv"} <= set(summary["files"])
    assert summary["rates"] is None and summary["result"] in printed and "not been validated in vivo" in printed
    assert summary["tissue_model"] and summary["figures"]["mae"] < 10 and summary["figures"]["covered_share"] > 0.8
    assert summary["draws"] == 1 and summary["figures"]["confident_share"] > 0.8 and not summary["warnings"]
    page = Path("out/demo/oximetry/report.html").read_text(encoding="utf-8")
    assert re.findall(r'id="chart-(.*?)"', page)[:2] == ["waveforms-1", "saturation"]
    assert re.search(r'class="lead">The fetal saturation runs .*anchored to 1 draw.*The fetal rate has', page)
