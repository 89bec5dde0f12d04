"""Independent pieces of work on all cores. Their single operations are too small for torch to share."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

import torch

_MOST_THREADS = 8  # an eighth of the work is Python, which only one thread runs at a time
_PROGRESS_S = 0.2

_Result = TypeVar("_Result")
Report = Callable[[float], None]
"""Takes the finished share of some work, from 0 to 1."""


def threads_for(tasks: int, device: torch.device) -> int:
    """How many of so many tasks run at once. Within a task, only its share of the cores counts."""
    return min(torch.get_num_threads(), _MOST_THREADS, tasks) if device.type == "cpu" else 1


def in_parallel(
    tasks: Sequence[Callable[[Report], _Result]],
    device: torch.device,
    progress: Report,
    weights: Sequence[float] | None = None,
) -> list[_Result]:
    """The tasks' results, in order. Each reports its own progress, and is stopped there if another has failed.

    Only the caller's thread calls ``progress``, with the mean of their shares under ``weights``.
    """
    usual, threads, weights = torch.get_num_threads(), threads_for(len(tasks), device), weights or [1] * len(tasks)
    done, stopped, has_gradients = [0.0] * len(tasks), threading.Event(), torch.is_grad_enabled()

    def show() -> None:
        progress(sum(done) / sum(weights))

    def report(number: int, share: float) -> None:
        done[number] = share * weights[number]
        if threads == 1:
            show()
        elif stopped.is_set():
            raise CancelledError

    def run(number: int) -> _Result:
        with torch.set_grad_enabled(has_gradients):
            return tasks[number](partial(report, number))

    if threads == 1:
        return [run(number) for number in range(len(tasks))]
    try:
        with ThreadPoolExecutor(threads, initializer=partial(torch.set_num_threads, usual // threads)) as pool:
            try:
                futures = [pool.submit(run, number) for number in range(len(tasks))]
                while not all(future.done() for future in futures):
                    for future in wait(futures, _PROGRESS_S, FIRST_EXCEPTION).done:
                        future.result()
                    show()
                show()
                return [future.result() for future in futures]
            finally:
                stopped.set()
                pool.shutdown(wait=False, cancel_futures=True)
    finally:
        torch.set_num_threads(usual)  # which is also what later threads start with
