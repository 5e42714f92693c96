"""Threads for serial kernels. Numba's own pool would kill forked DataLoader workers."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import numpy as np

# Estimated multiply-adds: below the first a hand-over costs more than it saves; above the second
# the calling thread only waits, so that it can take Ctrl-C.
WORTH_SPLITTING = 1 << 21
LONG = 1 << 31

Task = Callable[[np.ndarray, np.ndarray], None]


_current_processor = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None


class _Workers:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.executor: ThreadPoolExecutor | None = None
        self.thread_ids: list[int] = []
        self.processors: set[int] = set()

    def get(self, caller_works: bool) -> ThreadPoolExecutor:
        with self.lock:
            if self.executor is None:
                # Threads start on demand, so the pool grows only to what callers ask for.
                self.executor = ThreadPoolExecutor(1024, "torch_hopfield", self._enrol)
            self._make_way(caller_works)
            return self.executor

    def _enrol(self) -> None:
        self.thread_ids.append(threading.get_native_id())
        self.processors = set()

    def _make_way(self, caller_works: bool) -> None:
        """Linux often wakes a worker on its caller's processor, and a run ends before it moves."""
        if _current_processor is None:
            return
        allowed = os.sched_getaffinity(0)
        others = (allowed - {_current_processor()} or allowed) if caller_works else allowed
        if others != self.processors:
            self.processors = others
            for thread_id in self.thread_ids:
                with suppress(OSError):
                    os.sched_setaffinity(thread_id, others)


_workers = _Workers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.reset)


def spread(task: Task, threads: int, work: float) -> None:
    """Call `task(claimed, cancelled)` on several threads.

    Each takes its work from the counter `claimed`, and returns once `cancelled[0]` is set.
    """
    claimed, cancelled = np.zeros(1, np.int64), np.zeros(1, np.bool_)
    if work < WORTH_SPLITTING or (threads == 1 and work < LONG):
        task(claimed, cancelled)
        return
    own = work < LONG
    executor, futures = _workers.get(own), []
    try:
        for _ in range(int(own), threads):
            futures.append(executor.submit(task, claimed, cancelled))
        if own:
            task(claimed, cancelled)
        for future in futures:
            while not future.done():
                wait([future], timeout=0.1)
    except BaseException:
        cancelled[0] = True
        raise
    for future in futures:
        future.result()
