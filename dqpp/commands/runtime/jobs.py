"""Run one function on many items: here, in local processes, or on a Dask cluster."""

import math
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import chdir, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from dqpp import config
from dqpp.errors import InputError, needs_extra
from dqpp.report import terminal
from dqpp.validation import checks
from dqpp.writers.summary import computed_by

Item = TypeVar("Item")
Value = TypeVar("Value")

Batching = Callable[[Sequence[Item]], Iterator[Item]]
"""Yields the items that one process is to work on, in order, after telling each of the others."""

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_CONNECT_S, _NO_WORKER_S, _LOOK_S = 10, 120, 2
# Small batches, and more than there are workers, leave work for one that is faster or joins late.
_BATCHES_A_WORKER, _LARGEST_BATCH = 2, 16
DIED = "The process that worked on it died, perhaps for want of memory. Try it alone, or with fewer jobs."
# Warnings, Hydra and the working directory belong to a whole process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Done(Generic[Value]):
    """What came of one item: its value, or else why there is none."""

    value: Value | None = None
    error: str | None = None
    said: Sequence[terminal.Message] = ()


def run_all(
    function: Callable[[Item], Value],
    items: Sequence[Item],
    jobs: object,
    cluster: str | None,
    batching: Batching[Item] | None = None,
) -> Iterator[tuple[int, Done[Value]]]:
    """Yield each item's number and what came of it, as they finish. One that fails does not stop the others.

    ``jobs`` local processes do the work, or the Dask scheduler at the address ``cluster``, so all must survive
    pickling. With ``batching``, a process takes several items at a time.
    """
    jobs = min(checks.count("jobs", jobs), len(items))
    if cluster is None and jobs <= 1:
        yield from ((number, attempt(function, item)) for number, item in enumerate((batching or iter)(items)))
        return
    with closing(_Processes(jobs) if cluster is None else _Cluster(cluster)) as workers:
        shared = _share(Elsewhere(function, batching), items, workers)
        with terminal.progress(f"{len(items)} jobs") as progress:
            for count, (number, done) in enumerate(shared, 1):
                terminal.repeat(done.said)
                progress(count / len(items))
                yield number, done


def attempt(function: Callable[[Item], Value], item: Item) -> Done[Value]:
    """Call the function, and keep what to tell the user if it fails."""
    try:
        return Done(value=function(item))
    except BrokenPipeError:
        raise
    except (InputError, OSError) as error:
        return Done(error=terminal.wording(error))
    except MemoryError:
        return Done(error="There is not enough memory. Give a shorter recording or fewer channels, or use fewer jobs.")
    except Exception as error:
        if os.environ.get("DQPP_TRACEBACK"):
            raise
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        return Done(error=f"It failed unexpectedly ({cause}). Set DQPP_TRACEBACK=1 to see where.")


class Elsewhere(Generic[Item, Value]):
    """A function with what it needs to run on some items in another process, as it would have here."""

    def __init__(self, function: Callable[[Item], Value], batching: Batching[Item] | None = None) -> None:
        self.function, self.batching = function, batching
        self.directory, self.config_folders, self.software = Path.cwd(), config.in_use(), computed_by({})

    def __call__(self, items: Sequence[Item]) -> list[Done[Value]]:
        if self.software != (its := computed_by({})):
            error = f"A worker has dqpp {its['version']} with other code or weights than here. Install the same on all."
        elif not self.directory.is_dir():
            error = f"A worker cannot see {self.directory}. Work in a folder that all machines share."
        else:
            with _ONE_AT_A_TIME, chdir(self.directory), config.using(*self.config_folders):
                return [self._one(item) for item in (self.batching or iter)(items)]
        return [Done(error=error)] * len(items)

    def _one(self, item: Item) -> Done[Value]:
        with terminal.held() as said:
            return replace(attempt(self.function, item), said=said)


def _share(
    call: Elsewhere[Item, Value], items: Sequence[Item], workers: "_Processes | _Cluster"
) -> Iterator[tuple[int, Done[Value]]]:
    """Deal the items out, so that each batch gets its share of the long ones and of the finished ones."""
    count = max(_BATCHES_A_WORKER * workers.count, math.ceil(len(items) / _LARGEST_BATCH))
    count = min(count, len(items)) if call.batching else len(items)
    waiting: deque[Sequence[int]] = deque(range(first, len(items), count) for first in range(count))
    running: dict[Future[list[Done[Value]]], Sequence[int]] = {}
    while waiting or running:
        while waiting and len(running) < workers.room:
            batch = waiting.popleft()
            running[workers.submit(call, [items[number] for number in batch])] = batch
        finished = wait(running, _LOOK_S, FIRST_COMPLETED).done
        if not finished and (cause := workers.stalled()):
            yield from ((number, Done(error=cause)) for batch in (*running.values(), *waiting) for number in batch)
            return
        for future in finished:
            batch = running.pop(future)
            try:
                outcomes = future.result()
            except workers.death:
                if len(batch) > 1:  # its items go one by one, to find whose fault it was
                    waiting.extend([number] for number in batch)
                    continue
                outcomes = [Done(error=DIED)]
            except Exception as error:  # such as a worker without dqpp, or a scheduler that has gone
                if os.environ.get("DQPP_TRACEBACK"):
                    raise
                outcomes = [Done(error=f"A worker could not run it ({error!r}). Check the workers.")] * len(batch)
            yield from zip(batch, outcomes, strict=True)


class _Processes:
    """Local workers. Each is a pool of its own, since a death breaks a whole pool without saying whose it was."""

    death: type[Exception] = BrokenProcessPool

    def __init__(self, count: int) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.count = self.room = count
        self.threads = max(1, cores // count)
        self.latest: dict[ProcessPoolExecutor, Future[Any]] = {}

    def submit(self, call: Callable[..., Any], items: object) -> Future[Any]:
        for pool in (pool for pool, future in self.latest.items() if future.done()):
            with suppress(BrokenProcessPool):
                self.latest[pool] = pool.submit(call, items)
                return self.latest[pool]
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker, (self.threads,))
        self.latest[pool] = pool.submit(call, items)
        return self.latest[pool]

    def stalled(self) -> str | None:
        return None

    def close(self) -> None:
        for pool, future in self.latest.items():
            pool.shutdown(wait=future.done())


def _start_worker(threads: int) -> None:
    """Runs before NumPy and torch are imported, which is when they choose their threads."""
    for name in _THREAD_VARIABLES:
        given = os.environ.get(name, "")
        os.environ[name] = str(min(threads, int(given)) if given.isdecimal() and int(given) else threads)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # the parent says that it was interrupted

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


class _Cluster:
    """A Dask cluster, which gets all work at once, and gives that of a worker that dies to another."""

    room = math.inf

    def __init__(self, address: str) -> None:
        with needs_extra("cluster", "cluster="):
            import distributed

        try:
            self.client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give its tcp://HOST:PORT."
            ) from None
        self.address, self.death = address, distributed.KilledWorker
        self.submit = self.client.get_executor(pure=False).submit
        if cause := self.stalled():
            self.close()
            raise InputError(cause)
        self.count = max(1, len(self.client.nthreads()))

    def stalled(self) -> str | None:
        """Why no work can go on, if no worker comes in time."""
        try:
            self.client.wait_for_workers(1, timeout=_NO_WORKER_S)
        except TimeoutError:
            return (
                f"The scheduler at {self.address} had no workers for {_NO_WORKER_S} s. Start some with `dask worker`."
            )
        except Exception as error:  # which one depends on when the connection broke
            return f"The scheduler at {self.address} has gone ({error!r}). Start it, and run the command again."
        return None

    def close(self) -> None:
        self.client.close()
