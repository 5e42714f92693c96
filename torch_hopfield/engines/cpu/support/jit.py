"""Compilation settings shared by the CPU kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def _private_options(**wanted: bool) -> dict[str, bool]:
    """The `wanted` options that this version of Numba has."""
    with suppress(ImportError, AttributeError):
        from numba.core.cpu import CPUTargetOptions

        return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}
    return {}


# The kernels allocate nothing, and counting references would slow each call of a helper.
OPTIONS = {"nogil": True, "error_model": "numpy", **_private_options(_nrt=False)}
OPTIONS |= _private_options(no_cfunc_wrapper=True, no_rewrites=True)
# Python never calls a helper, and a wrapper for that would take as long to compile as the helper.
INLINE = {**OPTIONS, "forceinline": True, **_private_options(no_cpython_wrapper=True)}

inline = numba.njit(**INLINE)
helper = numba.njit(**{**INLINE, "forceinline": False})


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if that is possible."""
    compiled = numba.njit(**OPTIONS)(function)
    # The cache builds on private parts of Numba.
    with suppress(Exception):
        from .cache import cache_for

        compiled._cache = cache_for(function)
    return compiled
