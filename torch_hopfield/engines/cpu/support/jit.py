"""Compilation settings shared by the CPU kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from ...compiling import before_compiling


def _private_options(**wanted: bool) -> dict[str, bool]:
    """Those of these options that this version of Numba has."""
    with suppress(ImportError, AttributeError):
        from numba.core.cpu import CPUTargetOptions

        return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}
    return {}


# The kernels allocate nothing, and counting references would slow each call of a helper.
OPTIONS = {"nogil": True, "error_model": "numpy", **_private_options(_nrt=False)}
OPTIONS |= _private_options(no_cfunc_wrapper=True, no_rewrites=True)
# Python never calls a helper, and its way in would take as long to compile as the helper itself.
INLINE = {**OPTIONS, "forceinline": True, **_private_options(no_cpython_wrapper=True)}

inline = numba.njit(**INLINE)
helper = numba.njit(**{**INLINE, "forceinline": False})


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if that is possible."""
    compiled = numba.njit(**OPTIONS)(function)
    _Gate.kernels.add(compiled)
    # The cache needs a writable folder, and builds on private parts of Numba.
    with suppress(Exception):
        from .cache import KernelCache

        compiled._cache = KernelCache(function)
    return compiled


class _Gate(event.Listener):
    kernels: set[Any] = set()  # noqa: RUF012

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] in self.kernels:
            before_compiling()

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Gate())
