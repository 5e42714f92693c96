"""Threads for serial kernels.

Numba's own pool would kill forked DataLoader workers, and `concurrent.futures` refuses all work
once the main thread has ended.
"""

import contextvars
import ctypes
import os
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import torch

# Amounts of work, in multiply-adds. Below the first, waking another thread costs more than it
# saves. Above the second, the calling thread only waits, so that it can notice Ctrl-C.
WORTH_SPLITTING = 1 << 21
LONG = 1 << 31
# A kernel looks whether it is cancelled whenever these bits of its visit are zero.
CANCEL_CHECK_MASK = 255

Task = Callable[[np.ndarray, np.ndarray], None]

_libraries: Any = ctypes.PyDLL(None) if sys.platform == "linux" else None


@cache
def _openmp_processors() -> frozenset[int]:
    """The processors that OpenMP may use. Under `OMP_PROC_BIND` the main thread has only one."""
    found: set[int] = set()
    with suppress(AttributeError):
        for place in range(_libraries.omp_get_num_places()):
            numbers = (ctypes.c_int * _libraries.omp_get_place_num_procs(place))()
            _libraries.omp_get_place_proc_ids(place, numbers)
            found.update(numbers)
    return frozenset(found)


class _Workers:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self.threads: list[threading.Thread] = []
        self.busy = 0
        self.processors: set[int] = set()

    def reserve(self, count: int, caller_works: bool) -> int:
        """Reserve up to `count` idle threads. A closing interpreter may start no new ones."""
        with self.lock:
            with suppress(RuntimeError):
                while len(self.threads) < self.busy + count:
                    thread = threading.Thread(
                        target=self._serve, name="torch_hopfield", daemon=True
                    )
                    thread.start()
                    self.threads.append(thread)
                    self.processors = set()
            count = min(count, len(self.threads) - self.busy)
            self.busy += count
            self._set_affinity(caller_works)
            return count

    def release(self, count: int) -> None:
        with self.lock:
            self.busy -= count

    def _serve(self) -> None:
        while True:
            self.jobs.get()()

    def _set_affinity(self, caller_works: bool) -> None:
        """Keep the workers off the caller's processor.

        Linux often wakes a worker there, and a short run is over before the worker is moved.
        """
        if _libraries is None:
            return
        allowed = os.sched_getaffinity(0) | _openmp_processors()
        others = (allowed - {_libraries.sched_getcpu()} or allowed) if caller_works else allowed
        if others != self.processors:
            self.processors = others
            for thread in self.threads:
                with suppress(OSError):
                    os.sched_setaffinity(thread.native_id or 0, others)


_workers = _Workers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.reset)


def run_in_threads(task: Task, parts: int, work: float) -> None:
    """Call `task(claimed, cancelled)` on as many threads as torch has, or as there are `parts`.

    Each takes its work from the counter `claimed`, and returns once `cancelled[0]` is set.
    """
    claimed, cancelled = np.zeros(1, np.int64), np.zeros(1, np.bool_)
    threads = 1 if work < WORTH_SPLITTING else min(parts, torch.get_num_threads())
    if threads == 1 and work < LONG:
        task(claimed, cancelled)
        return
    results: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def job() -> None:
        try:
            task(claimed, cancelled)
            results.put(None)
        except BaseException as error:
            results.put(error)

    caller_works = work < LONG
    reserved = _workers.reserve(threads - caller_works, caller_works)
    try:
        for _ in range(reserved):
            _workers.jobs.put(partial(contextvars.copy_context().run, job))
        if caller_works or reserved == 0:
            task(claimed, cancelled)
        for _ in range(reserved):
            _await(results)
    except BaseException:
        cancelled[0] = True
        raise
    finally:
        _workers.release(reserved)


def _await(results: "queue.SimpleQueue[BaseException | None]") -> None:
    """Wait for one job, in short spells: on Windows, Ctrl-C cannot interrupt a wait."""
    while True:
        with suppress(queue.Empty):
            if (error := results.get(timeout=0.1)) is not None:
                raise error
            return
