import base64
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver import ActionChains

import dqpp
from dqpp.cli import main
from dqpp.report.charts import Chart, Line, Panel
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
    browser.find_element("link text", NASTY).click()
    until(lambda: browser.execute_script("return document.body.dataset.ready"))
    headings = [heading.text for heading in browser.find_elements("tag name", "h2")]
    assert headings[0] == "Warnings" and {f"Waveforms of {NASTY}", "Mean pulse shapes", "In-painting of fetal"} < set(
        headings
    )
    assert not browser.find_elements("css selector", "img, [onerror]")
    assert NASTY in browser.find_element("id", "chart-rates").text
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width

    chart = browser.find_element("id", "chart-waveforms-2")
    browser.execute_script("arguments[0].scrollIntoView()", chart)
    ActionChains(browser).drag_and_drop_by_offset(chart.find_element("css selector", ".nsewdrag"), 80, 0).perform()
    until(lambda: browser.execute_script("return arguments[0].data[3].x.length", chart) < 200)
    x, y = browser.execute_script("return [arguments[0].data[3].x, arguments[0].data[3].y]", chart)
    fetal = pd.read_csv(study / NASTY / "sources.csv")["'=1+1.fetal"].to_numpy()
    np.testing.assert_allclose(y, fetal[np.round(40 * np.array(x)).astype(int)], atol=1e-4)


def test_no_cell_of_any_table_is_a_formula(study):
    for file in study.rglob("*.csv"):
        cells = pd.read_csv(file, header=None, dtype=str, nrows=500).to_numpy().ravel()
        assert not [cell for cell in cells if str(cell).startswith(("=", "@"))], file


def test_an_hour_of_many_channels_stays_small_and_keeps_its_peaks(tmp_path):
    wave = np.random.default_rng(0).normal(size=3600 * 250)
    wave[123_457] = 50
    panels = [Panel("", [Line("", np.arange(len(wave)) / 250, wave)])] * 20
    write_report(
        path := tmp_path / "r.html",
        command="c",
        title="t",
        line="",
        warnings=[],
        settings={},
        charts=[Chart("w", "", "", "", panels)],
    )
    assert path.stat().st_size < 13e6
    y = json.loads(re.search(r'id="charts">(.*?)</script>', path.read_text())[1])[0]["panels"][0]["lines"][0]["y"]
    values = y["low"] + y["step"] * np.frombuffer(base64.b64decode(y["levels"]), "<u2")
    assert values.max() == pytest.approx(50) and values.argmax() / len(values) == pytest.approx(
        123_457 / len(wave), abs=1e-4
    )


def test_python_gives_the_same_figures(make_case, tmp_path):
    case = make_case("demo", "fs=40")
    result = dqpp.separate(case.signal, case.rates_bpm, fs=40)
    figures = dqpp.figures(result, case.signal)
    assert list(figures) == ["rates", "waveforms-1", "shapes"]
    x, y = figures["waveforms-1"].axes[3].lines[0].get_data()
    np.testing.assert_array_equal(y, result.sources["fetal"][np.round(40 * x).astype(int)])
    figures["shapes"].savefig(tmp_path / "shapes.pdf")
    assert Path(tmp_path / "shapes.pdf").read_bytes().startswith(b"%PDF")
