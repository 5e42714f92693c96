"""Compilation settings shared by the CPU kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def _private_options() -> dict[str, bool]:
    """The kernels allocate nothing, so reference counting is off wherever Numba offers that.

    It would run for every array that an inner loop hands to a helper.
    """
    with suppress(ImportError, AttributeError):
        from numba.core.cpu import CPUTargetOptions

        return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}
    return {}


OPTIONS = {"nogil": True, "error_model": "numpy", **_private_options()}
INLINE = {**OPTIONS, "forceinline": True}

inline = numba.njit(**INLINE)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if that is possible."""
    compiled = numba.njit(**OPTIONS)(function)
    # The cache needs a writable folder, and builds on private parts of Numba.
    with suppress(Exception):
        from .cache import KernelCache

        compiled._cache = KernelCache(function)
    return compiled
