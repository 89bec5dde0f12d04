import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from benchmarks.ecg import f1

import dqpp
import synth
from dqpp.cli import main
from dqpp.commands import monitor as command
from dqpp.monitor import feeds, server
from dqpp.monitor.ecg import EcgAnalysis


def numbers(browser):
    tiles = browser.execute_script(
        "return [...document.querySelectorAll('#numbers section')].map(tile => tile.innerText)"
    )
    return {lines[0]: lines[1:] for lines in ([line for line in tile.splitlines() if line] for tile in tiles)}


def test_the_page_shows_rates_then_no_fetus_then_a_stall_and_never_a_stale_number(
    monitor, browser, until, light, monkeypatch
):
    table, bpm = light
    monkeypatch.setattr(server, "_STALE_S", 1000)
    run = monitor("-", "fs=40")
    browser.get(run.address)
    until(lambda: browser.find_element("id", "status").text == "Waiting for samples")
    run.send(table.rename(columns=lambda name: f"<img src=x onerror=alert(1)>{name}").to_csv(index=False))
    until(lambda: browser.execute_script("return document.getElementById('rates').data?.[1]?.x.length") == 59)
    shown = numbers(browser)
    assert float(shown["fetal"][0]) == pytest.approx(bpm[-120:].mean(), abs=5)
    low, high = map(float, shown["fetal saturation"][0].split(" to "))  # without a calibration, no single number
    assert low < 45 < high and "uncalibrated" in shown["fetal saturation"][1]
    assert run.state()["saturation"]["history"][-1] is None
    assert browser.execute_script(
        "return ['spectrogram', 'periods', 'beat'].map(id => document.getElementById(id).data.length)"
    ) == [1, 1, 1]
    assert browser.execute_script("return document.querySelector('meter').value") > 0.35
    assert not browser.find_elements("css selector", "img")

    run.send("5,5\n" * 400)
    until(lambda: numbers(browser)["fetal"][0] == "no fetal signal")
    assert numbers(browser)["fetal saturation"][0] == "no saturation"
    assert browser.execute_script("return document.querySelector('meter').value") == 0
    run.send(table.to_csv(index=False, header=False))
    until(lambda: numbers(browser)["maternal"][0].isdecimal())
    monkeypatch.setattr(server, "_STALE_S", 0.1)
    until(lambda: "stalled" in browser.find_element("id", "status").text)
    assert {lines[0] for lines in numbers(browser).values()} == {"no data"}

    monkeypatch.setattr(server, "_STALE_S", 1000)
    until(lambda: numbers(browser)["maternal"][0].isdecimal())
    with monkeypatch.context() as patch:
        patch.setattr(server._Handler, "do_GET", lambda self: time.sleep(4))
        until(lambda: "does not answer" in browser.find_element("id", "status").text)
        assert {lines[0] for lines in numbers(browser).values()} == {"no data"}
    browser.get("about:blank")
    browser.get((run.finish() / "report.html").absolute().as_uri())
    until(lambda: browser.execute_script("return document.body.dataset.ready"))


def test_strangers_are_refused_and_a_stuck_browser_loses_no_sample(monitor, light):
    run = monitor("-", "fs=40")
    port = urlsplit(run.address).port
    own = f"127.0.0.1:{port}"
    for headers, status in [
        ({"Host": own, "Origin": f"http://{own}"}, 200),
        ({"Host": f"localhost:{port}"}, 200),
        ({"Host": f"localhost.example.org:{port}"}, 403),
        ({"Host": own, "Origin": "http://example.org"}, 403),
        ({"Host": own, "Origin": "http://127.0.0.1:1"}, 403),
        ({"Host": own, "Origin": "null"}, 403),
    ]:
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("GET", "/state", headers=headers)
        with connection.getresponse() as answer:
            assert answer.status == status
        connection.close()
    table = light[0][:1013].copy()
    table.iloc[100:110, 1] = np.nan
    with socket.create_connection(("127.0.0.1", port)) as stuck:
        stuck.sendall(f"GET /plotly.js HTTP/1.0\r\nHost: {own}\r\n\r\n".encode())
        run.send(table.to_csv(index=False))
        recording = dqpp.read(folder := run.finish())
    assert (run.status, recording.fs, recording.channels) == (0, 40, tuple(table))
    np.testing.assert_allclose(recording.data.T, table, rtol=1e-15)
    assert json.loads((folder / "summary.json").read_text())["samples"] == 1013


def test_a_replay_gives_the_rates_of_track_and_is_not_overwritten(monitor, light, capsys):
    name = "Messung März (1), a=b.csv"
    (light[0][["d1_850"]][:1200] - 1e6).to_csv(name, index=False)
    rows = pd.read_csv(monitor(name, "fs=40", "speed=50").finish() / "live.csv")
    tracked = dqpp.track(dqpp.read(name, fs=40))
    np.testing.assert_allclose(rows.fetal_bpm, tracked.bpm["fetal"], atol=0.05)
    assert main(["monitor", name, "fs=40", "port=0"]) == 1 and "overwrite=true" in capsys.readouterr().err


def test_a_replay_of_abdominal_ecg_is_called_one_and_shows_the_beats(monitor, browser, until, monkeypatch):
    case, name, ending = synth.AbdominalEcg(duration_s=13, fs=250, leads=2).render(0), "<b>x</b>", threading.Event()
    pd.DataFrame({name: case.leads[0], "dead": 0.0, "other": case.leads[1]}).to_csv("a.csv", index=False)
    monkeypatch.setattr(server, "_STALE_S", 1000)
    finish = EcgAnalysis.finish
    monkeypatch.setattr(EcgAnalysis, "finish", lambda self: ending.wait(100) and finish(self))
    run = monitor("a.csv", "fs=250", "signal=ecg", "speed=null")
    browser.get(run.address)
    until(lambda: browser.execute_script("return document.getElementById('rates').data?.[1]?.x.length") == 12)
    assert browser.find_element("id", "status").text == "Replay"
    assert float(numbers(browser)["fetal"][0]) == pytest.approx(case.rates_bpm["fetal"][2700], abs=5)
    assert name in browser.find_element("id", "complex").text and not browser.find_element("id", "beat").is_displayed()
    assert [lead["quality"] > 0.35 for lead in run.state()["detectors"]] == [True, False, True]
    ending.set()
    beats = pd.read_csv((folder := run.finish()) / "beats.csv")
    assert f1(beats.time_s[beats.source == "fetal"].to_numpy(), case.beats_s["fetal"]) > 97
    assert json.loads((folder / "summary.json").read_text())["result"].startswith("Replay of 3250 samples")


@pytest.mark.parametrize("when", ["before the first sample", "in mid-stream"])
def test_sigterm_stops_it_in_good_order_though_it_would_hold(when, tmp_path, monkeypatch, until, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "_LAST_LOOK_S", 0)
    table = pd.DataFrame({"AECG1": synth.AbdominalEcg(duration_s=3, fs=250, leads=1).render(0).leads[0]})
    (reading, writing), before, started = os.pipe(), signal.getsignal(signal.SIGTERM), when == "in mid-stream"

    def terminate():
        until(lambda: signal.getsignal(signal.SIGTERM) != before)
        until(lambda: not started or any("\n2.0," in file.read_text() for file in Path().rglob("live.csv")))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)

    with open(reading) as stdin, open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdin", stdin)
        print(table.to_csv(index=False) * started, end="", file=pipe, flush=True)
        threading.Thread(target=terminate, daemon=True).start()
        assert main(["monitor", "-", "fs=250", "port=0", "hold=true"]) == 0
    assert signal.getsignal(signal.SIGTERM) == before
    if started:
        (folder,) = Path("out/monitor").iterdir()
        assert {"beats.csv", "report.html", "summary.json"} < {file.name for file in folder.iterdir()}
        found = pd.read_csv(folder / "recording.csv").AECG1
        assert len(found) > 500 and np.allclose(found, table.AECG1[: len(found)])
    else:
        assert "Nothing was recorded" in capsys.readouterr().out and not Path("out").exists()


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_serial_port_is_joined_mid_row_and_its_loss_keeps_the_recording(monitor, until, capsys, monkeypatch):
    opened, port_class = [], feeds._Port
    monkeypatch.setattr(feeds, "_Port", lambda port: opened.append(port) or port_class(port))
    device, port = os.openpty()
    run = monitor(f"serial:{os.ttyname(port)}", "fs=40", "channels=[2]", "sources=adult")
    until(lambda: opened)  # opening discards what came before
    os.write(device, b"7\n")
    wave = np.round(1000 * synth.pulse_shape()[::8][np.arange(801) % 32] + np.random.default_rng(0).normal(0, 20, 801))
    os.write(device, "".join(f"0,{value}\r\n" for value in wave[:400]).encode())
    os.write(device, "".join(f"0,{value}\r\n" for value in wave[400:]).encode() + b"0,0\r\n" * 19)
    until(lambda: 20 in run.state().get("time_s", []))
    assert run.state()["sources"][1]["history"][-1] == pytest.approx(75, abs=2)
    os.close(device)
    os.close(port)
    np.testing.assert_array_equal(dqpp.read(run.finish()).data[0, :801], wave)
    assert run.status == 1 and "serial port" in capsys.readouterr().err


LSL_RUN = """
import fcntl, pathlib, signal, socket, struct, subprocess, sys, time
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sh22x", b"lo", 0x41))  # bring loopback up
import pylsl
pylsl.set_config_content("[ports]\\nIPv6 = disable\\n[multicast]\\nResolveScope = machine\\n")
info = pylsl.StreamInfo("probe", "PPG", 2, 40, "double64", "one")
info.set_channel_labels(["red", "ir"])
outlet = pylsl.StreamOutlet(info)
run = subprocess.Popen([sys.executable, "-m", "dqpp", "monitor", "lsl:probe", "channels=[ir]", "port=0"])
try:
    assert outlet.wait_for_consumers(100)
    for number in [*range(100), *range(140, 400)]:
        outlet.push_sample([0, number], 5 + number / 40)
    deadline = time.monotonic() + 100
    while not any("399.0" in file.read_text() for file in pathlib.Path().rglob("recording.csv")):
        assert time.monotonic() < deadline and run.poll() is None
        time.sleep(0.1)
    run.send_signal(signal.SIGTERM)
    sys.exit(run.wait(100))
finally:
    run.kill()
"""


def test_lab_streaming_layer_in_a_network_of_loopback_alone(tmp_path):
    # liblsl's outlets listen on every interface, so the test gets a network that has no other.
    alone = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*alone, "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace")
    run = subprocess.run([*alone, sys.executable, "-c", LSL_RUN], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    (folder,) = (tmp_path / "out/monitor").iterdir()
    expected = np.arange(400.0)
    expected[100:140] = np.nan
    np.testing.assert_array_equal(pd.read_csv(folder / "recording.csv").ir, expected)
    assert (folder / "report.html").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "Give one INPUT"),
        (["-"], "no sampling rate"),
        (["serial:nowhere", "fs=40"], "serial port nowhere cannot be opened"),
        (["nowhere.csv"], "cannot be read"),
        (["lsl:probe"], "needs the extra 'lsl'"),
    ],
)
def test_mistakes_are_named(words, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "pylsl", None)
    assert main(["monitor", *words, "port=0"]) == 1
    assert cause in capsys.readouterr().err and not Path("out").exists()
