"""When a CPU kernel is worth the wait.

Work without a kernel is like renting: once the rent for one kind of work adds up to the price of
compiling, the kernel is bought. No program then loses much more than that price. The rent is
estimated, not timed, so the same program makes the same choices.
"""

import importlib
import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from functools import cache
from typing import Any

from ..errors import HopfieldWarning

# The prices in seconds: of importing Numba to load a kernel from disk, and of compiling one.
LOADING, COMPILING = 0.5, 3.0

_paid: dict[Hashable, float] = defaultdict(float)
_present: ContextVar["if_it_repays | None"] = ContextVar("work", default=None)
_loaded = False


class Declined(Exception):
    """An engine cannot take this run after all. The message says why."""


class NotCompiled(Declined):
    """Its kernel is not at hand."""


class if_it_repays:
    """A context for work with kernels, which may raise `NotCompiled`.

    `rent` gives the kind of work, and the seconds that it takes without them.
    """

    def __init__(self, rent: Callable[[], tuple[Hashable, float]]) -> None:
        self.rent = rent

    def __enter__(self) -> None:
        if not _loaded and sum(_paid.values()) + self.rent()[1] < LOADING:
            self.refuse("the work so far would not repay loading a kernel")
        if fault := _numba_fault():
            raise NotCompiled(fault)
        self.token = _present.set(self)

    def __exit__(self, *_: Any) -> None:
        _present.reset(self.token)

    def refuse(self, reason: str) -> None:
        kind, seconds = self.rent()
        _paid[kind] += seconds
        raise NotCompiled(reason)


def before_compiling() -> None:
    """Called when a kernel is neither in memory nor on disk."""
    if work := _present.get():
        kind, seconds = work.rent()
        if _paid[kind] + seconds < COMPILING:
            work.refuse("the work so far would not repay compiling its kernel")
    _announce()


@cache
def _announce() -> None:
    logging.getLogger("torch_hopfield").warning(
        "torch_hopfield is compiling a CPU kernel, which takes a few seconds. Each kind of run "
        "does so once, and keeps its kernel on disk."
    )


@cache
def _numba_fault() -> str | None:
    global _loaded
    _loaded = True
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set"
        importlib.import_module(f"{__package__}.cpu.support.products")
    except (ImportError, AttributeError) as error:
        warnings.warn(
            f"the compiled CPU kernels are unavailable ({error!r}), so runs take the slower "
            "portable path. Install a supported Numba, or set NUMBA_DISABLE_JIT=1 to choose that "
            "path without this warning",
            HopfieldWarning,
            stacklevel=2,
        )
        return f"Numba is unavailable ({error!r})"
    return None
