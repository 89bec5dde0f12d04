import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains

import dqpp
from dqpp.cli import main
from dqpp.commands.runtime.overview import write_sweep
from dqpp.commands.runtime.sweeps import Point
from dqpp.report.charts import Chart, Line, Panel
from dqpp.report.html import figure_tables
from dqpp.report.page import write_report

NASTY = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def study(tmp_path_factory, make_case):
    folder, case = tmp_path_factory.mktemp("study"), make_case("demo", "duration_s=100", "fs=40")
    table = pd.DataFrame({NASTY: case.signal, "=1+1": 2 * case.signal})
    table.iloc[400:480, 0] = np.nan
    table.to_csv(folder / f"{NASTY}.csv", index=False)
    pd.DataFrame(
        {"time_s": np.arange(100), **{f"{name}_bpm": bpm[::40] for name, bpm in case.rates_bpm.items()}}
    ).to_csv(folder / "rates.csv", index=False)
    words = [
        f"{folder / NASTY}.csv",
        str(folder / "=1+1.csv"),
        "fs=40",
        f"rates={folder / 'rates.csv'}",
        f"out={folder / 'out'}",
    ]
    assert main(["separate", *words, "method=dqpp", "method.inpainting=interpolation"]) == 1
    return folder / "out"


@pytest.mark.parametrize("width", [1280, 390])
def test_the_report_draws_and_zooms_offline_and_names_stay_text(browser, until, study, width):
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    )
    browser.get((study / "index.html").as_uri())
    assert "=1+1.csv cannot be read" in browser.find_element("tag name", "table").text
    assert browser.execute_script("return [...document.querySelectorAll('.scrolls')].at(-1).scrollWidth") < 1280
    browser.find_element("link text", NASTY).click()
    until(lambda: browser.execute_script("return document.body.dataset.ready"))
    headings = [heading.text for heading in browser.find_elements("tag name", "h2")]
    assert headings[0] == f"Waveforms of {NASTY}" and headings[2] == "Warnings" and "In-painting of fetal" in headings
    assert browser.find_element("class name", "lead").text.startswith("The fetal signal was separated from")
    assert not browser.find_elements("css selector", "img, [onerror]")
    assert NASTY in browser.find_element("id", "chart-rates").text
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width

    browser.find_element("xpath", "//summary[.='Waveforms of =1+1']").click()
    chart = browser.find_element("id", "chart-waveforms-2")
    until(lambda: chart.find_elements("css selector", ".nsewdrag"))
    browser.execute_script("arguments[0].scrollIntoView()", chart)
    ActionChains(browser).drag_and_drop_by_offset(chart.find_element("css selector", ".nsewdrag"), 80, 0).perform()
    until(lambda: browser.execute_script("return arguments[0].data[3].x.length", chart) < 200)
    x, y = browser.execute_script("return [arguments[0].data[3].x, arguments[0].data[3].y]", chart)
    fetal = pd.read_csv(study / NASTY / "sources.csv")["'=1+1.fetal"].to_numpy()
    np.testing.assert_allclose(y, fetal[np.round(40 * np.array(x)).astype(int)], atol=1e-4)


def test_a_sweep_with_many_figures_shows_them_all_within_the_page(browser, tmp_path):
    keys = [f"{source}_{what}_bpm" for source in "abcdef" for what in ("mae", "confident_mae", "loa_low", "loa_high")]
    summary = {"format_version": 1, "command": "synth", "result": "A long sentence. " * 20}
    (folder := tmp_path / ("method.window_s=4," * 10)).mkdir()
    figures = {key: 100.0 + number for number, key in enumerate(keys)}
    (folder / "summary.json").write_text(json.dumps(summary | {"figures": figures}))
    write_sweep(tmp_path, [Point({"out": folder}, None, {})], [True], [])
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": 1400, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    )
    browser.get((tmp_path / "sweep.html").as_uri())
    assert all(str(value) in browser.find_element("tag name", "main").text for value in figures.values())
    tables = browser.find_elements("class name", "scrolls")
    assert {table.get_property("scrollWidth") - table.get_property("clientWidth") for table in tables} == {0}


def test_no_cell_of_any_table_is_a_formula(study):
    for file in study.rglob("*.csv"):
        cells = pd.read_csv(file, header=None, dtype=str, nrows=500).to_numpy().ravel()
        assert not [cell for cell in cells if str(cell).startswith(("=", "@"))], file


def test_a_long_recording_stays_small_opens_on_every_sample_and_has_no_false_notch(browser, until, tmp_path):
    time_s = np.arange(3600 * 250) / 250
    wave = np.sin(2 * np.pi * time_s)
    wave[123_457] = 1e4
    hour = Chart("hour", "", "", "", [Panel("", [Line("", time_s, wave)])] * 4, (2000, 2010))
    clean = Chart("clean", "", "", "", [Panel("", [Line("", time_s, wave.clip(-1, 1))])], (0, 10))
    write_report(path := tmp_path / "r.html", "c", "t", "", [], {}, charts=[hour, clean])
    assert path.stat().st_size < 13e6
    browser.get(path.as_uri())
    until(lambda: browser.execute_script("return document.body.dataset.ready"))

    def drawn(name, *span):
        script = """const [chart, span] = [document.getElementById(arguments[0]), arguments[1]];
            if (span.length) await Plotly.relayout(chart, {"xaxis.range": span});
            return [chart.data[0].x, chart.data[0].y]"""
        return np.array(browser.execute_script(script, f"chart-{name}", span))

    assert "Outside the first view, only the extremes" in browser.find_element("class name", "caption").text
    x, y = drawn("hour")
    np.testing.assert_allclose(y[(x >= 2000) & (x < 2009.999)], wave[500_000:502_500], atol=1e-4)
    x, y = drawn("hour", 0, 3600)
    assert (x[y.argmax()], y.max()) == pytest.approx((time_s[123_457], 1e4))
    x, y = drawn("clean", 3000, 3010)
    np.testing.assert_allclose(y, np.sin(2 * np.pi * x), atol=1e-4)
    assert len(x) < 2000 and (np.diff(x) > 0).all() and np.count_nonzero(np.diff(np.diff(y) > 0)) == 20


def test_figures_make_a_small_table_with_the_fetus_first_and_no_more_digits_than_are_known():
    figures = {"left_arm_bpm": 71.26, "fetal_bpm": 135.3, "fetal_loa_low_bpm": -6.956, "fetal_bias_bpm": -0.005}
    rows = re.findall(r"<tr>(.+?)</tr>", figure_tables(figures | {"spo2_pct": None}).replace("<tr></tr>", ""))
    assert [re.findall(r"<t[hd]>(.*?)</", row) for row in rows] == [
        ["", "fetal", "left_arm"],
        ["rate", "135 bpm", "71 bpm"],
        ["lower 95 % limit (bpm)", "-7.0", "&ndash;"],
        ["bias (bpm)", "+0.0", "&ndash;"],
    ]


def test_python_gives_the_same_figures(make_case, tmp_path):
    case = make_case("demo", "fs=40")
    result = dqpp.separate(case.signal, case.rates_bpm, fs=40)
    figures = dqpp.figures(result, case.signal)
    assert list(figures) == ["rates", "waveforms-1", "shapes", "spectrograms"]
    x, y = figures["waveforms-1"].axes[3].lines[0].get_data()
    np.testing.assert_array_equal(y, result.sources["fetal"][np.round(40 * x).astype(int)])
    figures["shapes"].savefig(tmp_path / "shapes.pdf")
    assert Path(tmp_path / "shapes.pdf").read_bytes().startswith(b"%PDF")
