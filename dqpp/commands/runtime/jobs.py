"""Run one function on many items: here, in local processes, or on a Dask cluster."""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from dqpp import __version__, config
from dqpp.errors import InputError, needs_extra
from dqpp.report import terminal
from dqpp.validation import checks

Item = TypeVar("Item")
Value = TypeVar("Value")

Batching = Callable[[Sequence[Item]], Iterator[Item]]
"""Does at once what work items can share, and yields in order what is then left of each. It never fails."""

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_CONNECT_S, _FIRST_WORKER_S = 10, 120
# Small batches, and more than there are workers, leave work for one that is faster or joins late.
_BATCHES_A_WORKER, _LARGEST_BATCH = 2, 16
_DIED = "The process that worked on it died, perhaps for want of memory. Try it alone, or with fewer jobs."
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

    Args:
        function: It and the items must survive pickling.
        items: What to call it with.
        jobs: How many local processes to use.
        cluster: The address of a Dask scheduler to use instead.
        batching: With it, a process takes several items at a time. It must survive pickling too.
    """
    jobs = min(checks.count("jobs", jobs), len(items))
    if cluster is None and jobs <= 1:
        yield from ((number, attempt(function, item)) for number, item in enumerate((batching or iter)(items)))
        return
    call = _Elsewhere(function, batching, Path.cwd(), config.user_folders(), __version__)
    finished = _in_processes(call, items, jobs) if cluster is None else _on_cluster(call, items, cluster)
    with terminal.progress(f"{len(items)} jobs") as progress:
        for count, (number, done) in enumerate(finished, 1):
            terminal.repeat(done.said)
            progress(count / len(items))
            yield number, done


def attempt(function: Callable[[Item], Value], item: Item) -> Done[Value]:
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


@dataclass(frozen=True)
class _Elsewhere(Generic[Item, Value]):
    """A function with what it needs to run in another process as it would have here."""

    function: Callable[[Item], Value]
    batching: Batching[Item] | None
    directory: Path
    config_folders: Sequence[Path]
    version: str

    def __call__(self, items: Sequence[Item]) -> list[Done[Value]]:
        if self.version != __version__:
            error = f"A worker has dqpp {__version__}, not {self.version}. Install the same on all."
        elif not self.directory.is_dir():
            error = f"A worker cannot see {self.directory}. Work in a folder that all machines share."
        else:
            with _ONE_AT_A_TIME, chdir(self.directory), config.using(self.config_folders), terminal.held():
                return [self._one(item) for item in (self.batching or iter)(items)]
        return [Done(error=error)] * len(items)

    def batches(self, items: int, workers: int) -> list[range]:
        """The items' numbers, dealt out so that each batch gets its share of the long ones and the finished ones."""
        count = max(_BATCHES_A_WORKER * workers, math.ceil(items / _LARGEST_BATCH)) if self.batching else items
        return [range(first, items, count) for first in range(min(count, items))]

    def _one(self, item: Item) -> Done[Value]:
        with terminal.held() as said:
            return replace(attempt(self.function, item), said=said)


def _singly(batch: range) -> list[range]:
    return [range(number, number + 1) for number in batch]


def _in_processes(call: _Elsewhere[Item, Value], items: Sequence[Item], jobs: int) -> Iterator[tuple[int, Done[Value]]]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    waiting, alone = call.batches(len(items), jobs), False
    while waiting:
        # A death breaks the whole pool. The items that may have been running then go one by one, to find whose it was.
        for shared in [[batch] for batch in waiting[: 2 * jobs + 1]] if alone else [list(waiting)]:
            count = min(jobs, len(shared))
            context = multiprocessing.get_context("spawn")
            pool = ProcessPoolExecutor(count, context, _start_worker, (max(1, cores // count),))
            try:
                futures = {pool.submit(call, [items[number] for number in batch]): batch for batch in shared}
                for future in as_completed(futures):
                    died = isinstance(future.exception(), BrokenProcessPool)
                    if alone or not died:
                        waiting.remove(futures[future])
                        yield from zip(futures[future], [Done(error=_DIED)] if died else future.result(), strict=True)
            finally:
                pool.shutdown(wait=all(batch not in waiting for batch in shared), cancel_futures=True)
        alone = not alone and all(len(batch) == 1 for batch in waiting)
        waiting = [single for batch in waiting for single in _singly(batch)]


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


def _on_cluster(
    call: _Elsewhere[Item, Value], items: Sequence[Item], address: str
) -> Iterator[tuple[int, Done[Value]]]:
    with needs_extra("cluster", "cluster="):
        import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give its tcp://HOST:PORT."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            raise InputError(f"The scheduler at {address} has no workers. Start some with `dask worker`.") from None
        batches: dict[Any, range] = {}
        finished = distributed.as_completed(loop=client.loop, raise_errors=False)

        def submit(shares: Sequence[range]) -> None:
            for batch in shares:
                future = client.submit(call, [items[number] for number in batch], pure=False)
                batches[future] = batch
                finished.add(future)

        submit(call.batches(len(items), max(1, len(client.nthreads()))))
        for future in finished:
            batch = batches.pop(future)
            try:
                outcomes = future.result()
            except distributed.KilledWorker:
                if len(batch) > 1:
                    submit(_singly(batch))
                    continue
                outcomes = [Done(error=_DIED)]
            except Exception as error:  # such as a worker without dqpp, or a scheduler that has gone
                cause = f"The cluster could not run it ({type(error).__name__}: {error}). Check its workers."
                outcomes = [Done(error=cause)] * len(batch)
            yield from zip(batch, outcomes, strict=True)
