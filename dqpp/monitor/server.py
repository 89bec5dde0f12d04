"""Serve the monitor's page and its state, to this machine alone."""

import json
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from dqpp.errors import InputError
from dqpp.report.html import asset, document, plotly_gzip, tag

_LOOPBACK = "127.0.0.1"
# Any port, since a tunnel may change it. A name of someone else's that points here is refused.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
_STALE_S = 3.0


class Board:
    """The latest view. Reading it never waits for the analysis, nor the analysis for a reader."""

    def __init__(self, title: str, is_replay: bool = False) -> None:
        self.title, self.is_replay, self.ended = title, is_replay, False
        self._latest: tuple[dict[str, Any], float] | None = None

    def show(self, view: dict[str, Any], arrived: float) -> None:
        """``arrived`` is when its newest sample came, by ``time.monotonic``."""
        self._latest = view, arrived

    def state(self) -> dict[str, Any]:
        """What the page is sent. Unless the status is ``live`` it holds no present value."""
        about = {"title": self.title, "replay": self.is_replay}
        if (latest := self._latest) is None:
            return {"status": "ended" if self.ended else "waiting", **about}
        view, age_s = latest[0], time.monotonic() - latest[1]
        status = "ended" if self.ended else "stalled" if age_s > _STALE_S else "live"
        if status != "live":
            view = view | {
                "sources": [source | {"bpm": None} for source in view["sources"]],
                "detectors": [detector | {"quality": None} for detector in view["detectors"]],
                "saturation": view["saturation"] and view["saturation"] | {"pct": None, "fault": None, "doubt": None},
                "beat": None,
                "periods": None,
            }
        return {"status": status, "age_s": round(age_s, 1), **about, **view}


@contextmanager
def serving(board: Board, port: object) -> Iterator[str]:
    """Serve in the background, and yield the page's address. Port 0 takes a free one."""
    if isinstance(port, bool) or not isinstance(port, int) or not 0 <= port < 2**16:
        raise InputError(f"port is {port!r}. Set it to a whole number up to 65535, or 0 for any free one.")
    try:
        server = _Server((_LOOPBACK, port), _Handler)
    except OSError as error:
        raise InputError(f"Port {port} cannot be used: {error.strerror}. Choose another, or port=0.") from None
    with server:
        server.board = board
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{_LOOPBACK}:{server.server_address[1]}/"
        finally:
            server.shutdown()


class _Server(ThreadingTCPServer):  # HTTPServer would look its address up by name
    allow_reuse_address = daemon_threads = True
    board: Board


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def handle(self) -> None:
        with suppress(OSError):  # a browser may leave at any moment
            super().handle()

    def do_GET(self) -> None:
        host, origin = self.headers.get("Host", ""), self.headers.get("Origin")
        path = self.path.partition("?")[0]
        if not _OWN_HOST.fullmatch(host) or origin not in (None, f"http://{host}"):
            self._send(b"Open the address that dqpp monitor printed.\n", "text/plain", HTTPStatus.FORBIDDEN)
        elif path == "/":
            scripts = tag("script", src="plotly.js"), tag("script", asset("charts.js", "monitor.js"))
            self._send(document("dqpp monitor", asset("monitor.html"), *scripts, served=True).encode(), "text/html")
        elif path == "/state":
            self._send(json.dumps(self.server.board.state(), separators=(",", ":")).encode(), "application/json")
        elif path == "/plotly.js":
            self._send(plotly_gzip(), "text/javascript", zipped=True)
        else:
            self._send(b"There is no such page.\n", "text/plain", HTTPStatus.NOT_FOUND)

    def _send(self, body: bytes, kind: str, status: HTTPStatus = HTTPStatus.OK, zipped: bool = False) -> None:
        self.send_response(status)
        headers = {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "X-Frame-Options": "DENY",
            "Cross-Origin-Resource-Policy": "same-origin",
        }
        for name, value in (headers | ({"Content-Encoding": "gzip"} if zipped else {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Twice a second would bury the warnings."""
