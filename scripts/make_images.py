"""Make the screenshots in docs/images again, from the commands that the manual gives.

    python scripts/make_images.py [demo] [monitor] [bland-altman]

Needs chromium and chromedriver on PATH.
"""

import base64
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

DOCS = Path(__file__).resolve().parents[1] / "docs"
_WIDTH, _PATIENCE_S = 1280, 600
_NO_HOSTS = "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
_FLAGS = ("headless", "disable-gpu", "hide-scrollbars", f"window-size={_WIDTH},1400", _NO_HOSTS)
_OFFLINE = "no-first-run disable-quic disable-background-networking disable-component-update disable-sync"


def demo(browser: webdriver.Chrome) -> None:
    subprocess.run(["dqpp", "demo"], check=True)
    _shoot(browser, Path("out/demo/oximetry/report.html").absolute().as_uri(), "demo", ".leading")


def monitor(browser: webdriver.Chrome) -> None:
    subprocess.run(["dqpp", "synth", "light=tissue", "light.depth_mm=18", "report=false", "out=probe"], check=True)
    words = ["dqpp", "monitor", "probe", "distances_cm=[1.5,3,4.5,7,10]", "speed=5", "port=0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as running:
        try:
            assert running.stdout
            address = re.findall(r"http://\S+", running.stdout.readline())[0]
            late = "document.getElementById('rates').data?.[0]?.x.length > 170 && document.querySelector('.live')"
            _shoot(browser, address, "monitor", "main", late)
        finally:
            running.terminate()
            running.communicate()


def bland_altman(browser: webdriver.Chrome) -> None:
    """The tutorial as far as this picture."""
    text = (DOCS / "tutorial.md").read_text(encoding="utf-8").partition("bland-altman.png")[0]
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        subprocess.run([sys.executable if language == "python" else "sh", "-c", block], check=True)
    _shoot(browser, Path("rates/index.html").absolute().as_uri(), "bland-altman", ".charts")


def _shoot(browser: webdriver.Chrome, url: str, name: str, last: str, ready: str = "true") -> None:
    """From the top of a page to the end of the element ``last``, once the script ``ready`` is true."""
    browser.get(url)
    script = f"return document.body.dataset.ready && Boolean({ready})"
    WebDriverWait(browser, _PATIENCE_S).until(lambda _: browser.execute_script(script))
    box = browser.find_element("css selector", last).rect
    clip = {"x": 0, "y": 0, "width": _WIDTH, "height": box["y"] + box["height"] + 12, "scale": 1}
    shot = browser.execute_cdp_cmd("Page.captureScreenshot", {"clip": clip})
    (DOCS / "images" / f"{name}.png").write_bytes(base64.b64decode(shot["data"]))


def main() -> None:
    makers = {"demo": demo, "monitor": monitor, "bland-altman": bland_altman}
    if not set(names := sys.argv[1:] or makers) <= set(makers) or not (driver := shutil.which("chromedriver")):
        sys.exit(__doc__)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in [*_FLAGS, *_OFFLINE.split(), *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        for name in names:
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                makers[name](browser)


if __name__ == "__main__":
    main()
