"""Write a live stream to disk as it comes, whatever becomes of its analysis."""

import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from queue import Empty, Queue

import numpy as np

from dqpp.monitor.feeds import Feed
from dqpp.recording import Floats
from dqpp.writers.series import header_line

_BLOCK_S = 0.5
_BACKLOG_S = 120


class Log:
    """A CSV file that grows by whole rows."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.file = path.open("x", encoding="utf-8", errors="replace", newline="")
        self.file.write(header_line(columns) + "\n")

    def add(self, rows: Iterable[Sequence[float]]) -> None:
        """Each starts with its time. Values keep all their digits, and NaN becomes a blank."""
        self.file.write("".join(",".join(map(repr, row)) + "\n" for row in rows).replace("nan", ""))
        self.file.flush()


class Recorder:
    """Reads a feed in a thread of its own, so that a slow analysis delays no sample until it is two minutes behind.

    Attributes:
        samples: How many have been written.
        error: What ended the feed, if it did not just end.
    """

    def __init__(self, feed: Feed, path: Path) -> None:
        self.feed, self.log, self.samples = feed, Log(path, feed.channels), 0
        self.error: BaseException | None = None
        self._pending: list[Sequence[float]] = []
        self._blocks: Queue[tuple[Floats, float] | None] = Queue(round(_BACKLOG_S / _BLOCK_S))
        self._lock = threading.Lock()

    def blocks(self, stop: threading.Event) -> Iterator[tuple[Floats, float]]:
        """Start. Until ``stop``, yields all that has arrived as ``(channels, time)``, and when its last sample came."""
        threading.Thread(target=self._read, daemon=True).start()
        while not stop.is_set():
            try:
                batch = [self._blocks.get(timeout=_BLOCK_S)]
            except Empty:  # time to look for a stop
                continue
            batch += [self._blocks.get() for _ in range(self._blocks.qsize())]
            if parts := [part for part in batch if part is not None]:
                yield np.concatenate([block for block, _ in parts]).T, parts[-1][1]
            if batch[-1] is None:
                return

    def close(self) -> None:
        """Write what is left, and take no more."""
        with self._lock, self.log.file:
            self._write()

    def _read(self) -> None:
        try:
            try:
                for sample in takewhile(lambda _: not self.log.file.closed, self.feed.samples):
                    with self._lock:
                        self._pending.append(sample)
                    if len(self._pending) >= _BLOCK_S * self.feed.fs:
                        self._pass_on()
            finally:
                self._pass_on()
        except Exception as error:
            self.error = error
        self._blocks.put(None)

    def _pass_on(self) -> None:
        with self._lock:
            block = [] if self.log.file.closed else self._write()
        if block:
            self._blocks.put((np.array(block, dtype=float), time.monotonic()))

    def _write(self) -> list[Sequence[float]]:
        pending, self._pending = self._pending, []
        self.log.add((round(n / self.feed.fs, 9), *sample) for n, sample in enumerate(pending, self.samples))
        self.samples += len(pending)
        return pending
