import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from dqpp.cli import main

PULSE = np.sin(np.arange(1000) * np.pi / 20)


def test_it_shows_units_rate_length_and_damage(capsys):
    signal = PULSE.copy()
    signal[100:150], signal[500:700] = np.nan, 0.25
    np.savez("ward3.npz", data=[signal, PULSE], channels=["red", "ir"], units="V", wavelengths=[740, 850], fs=50)
    assert main(["inspect", "ward3.npz"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "ward3.npz: NumPy",
        "  2 channels, 1000 samples at 50 Hz, 20 s",
        "    red  -1 to 1 V, 740 nm",
        "      missing for 1 s: 2 to 3 s",
        "      flat for 4 s: 10 to 14 s",
        "    ir   -1 to 1 V, 850 nm",
    ]
    assert [path.name for path in Path().iterdir()] == ["ward3.npz"]


def test_it_shows_each_rate_and_goes_on_after_a_failure(capsys):
    np.savez("two.npz", ecg=PULSE, ecg_fs=250, ppg=PULSE[:200], ppg_fs=50)
    Path("bare.csv").write_text("1\n5\n2\n")
    assert main(["inspect", "bare.csv", "absent.edf", "two.npz"]) == 1
    out, err = capsys.readouterr()
    assert "1000 samples at 250 Hz" in out and "200 samples at 50 Hz" in out
    assert "bare.csv has no time column" in err and "absent.edf cannot be read" in err


def test_it_converts_counts_and_loads_only_what_the_file_needs():
    Path("counts.log").write_text("0\n4194304\n-4194304\n")
    script = "import sys; from dqpp.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    words = ["inspect", "counts.log", "fs=250", "adc=ads1299:1"]
    out = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True, check=True).stdout
    assert "-2.25 to 2.25 V" in out
    assert not {"torch", "pandas", "scipy", "h5py", "wfdb", "edfio", "openpyxl"}.intersection(out.split())


def test_with_out_it_writes_a_report_and_a_summary():
    Path("a.csv").write_text("x\n" + "\n".join(map(str, np.random.default_rng(0).normal(size=200))))
    assert main(["inspect", "a.csv", "fs=50", "out=seen"]) == 0
    assert json.loads(Path("seen/a/summary.json").read_text())["samples"] == 200
    assert "200 samples at 50 Hz" in Path("seen/a/report.html").read_text()
