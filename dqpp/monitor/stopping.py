"""Ctrl-C, a request to terminate and a closed terminal all end a recording in good order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stop:
    """A signal only sets `asked`, so that no row is cut in half and the report is still written.

    A second Ctrl-C does not wait for that.
    """

    def __init__(self) -> None:
        self.asked, self._at_once = False, False

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Raise ``KeyboardInterrupt`` instead, around a wait that has nothing to save and may never end."""
        self._at_once = True
        try:
            if self.asked:
                raise KeyboardInterrupt
            yield
        finally:
            self._at_once = False

    def handle(self, number: int, frame: object) -> None:
        """For ``signal.signal``."""
        if self._at_once or (number == signal.SIGINT and self.asked):
            raise KeyboardInterrupt
        self.asked = True


@contextmanager
def stopping() -> Iterator[Stop]:
    """Only the main thread gets signals. Those that are ignored, as under ``nohup``, stay so."""
    stop, is_main = Stop(), threading.current_thread() is threading.main_thread()
    heard = [number for number in _SIGNALS if is_main and signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop.handle) for number in heard}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
