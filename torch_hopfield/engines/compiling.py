"""Whether to use a compiled CPU kernel, decided before the work starts.

Long work compiles at once. Short work does without a kernel, until the short jobs of its kind add
up to the time that loading or compiling takes. Times are estimated and never measured, so a
program makes the same choices each time it runs.
"""

import hashlib
import importlib
import logging
import os
import warnings
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..errors import HopfieldWarning

# Work that would take this many seconds without its kernel gets it at once.
AT_ONCE = 0.25
# The seconds of short work after which its kernel is loaded from disk, or else compiled.
LOADING, COMPILING = 0.25, 3.0

_in_use: set[Hashable] = set()
_seconds_without: dict[Hashable, float] = defaultdict(float)


def why_not_compiled(kind: Hashable, seconds: float) -> str | None:
    """None if work of this kind, which takes `seconds` without a kernel, should use one."""
    if kind in _in_use:
        return None
    total = _seconds_without[kind] + seconds
    if seconds < AT_ONCE and total < COMPILING and not _loads_quickly(kind, total):
        _seconds_without[kind] = total
        return "the run is too short to wait for its kernel"
    if fault := _numba_fault():
        return fault
    _in_use.add(kind)
    with suppress(OSError):
        _marker(kind).parent.mkdir(parents=True, exist_ok=True)
        _marker(kind).touch()
    return None


@cache
def announce_compiling() -> None:
    logging.getLogger("torch_hopfield").warning(
        "torch_hopfield is compiling a CPU kernel, which takes a few seconds. Each kind of run "
        "does so once, and keeps its kernel on disk."
    )


def _loads_quickly(kind: Hashable, seconds_so_far: float) -> bool:
    # Importing Numba is most of the time that the first kernel takes to load.
    return (bool(_in_use) or seconds_so_far >= LOADING) and os.path.exists(_marker(kind))


@cache
def _marker(kind: Hashable) -> Path:
    """An empty file that says, without importing Numba, that the kernel is probably on disk."""
    package, name = Path(__file__).parent, hashlib.sha256(repr(kind).encode()).hexdigest()[:20]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folder = Path(chosen)
    elif os.access(package, os.W_OK):
        folder = package / "__pycache__"
    else:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "numba"
    return folder / f"torch_hopfield-{name}.compiled"


@cache
def _numba_fault() -> str | None:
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
