"""Compilation settings shared by the CPU kernels."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# The kernels allocate nothing, so Numba's reference counting is switched off: it would otherwise
# run for every array that an inner loop hands to a helper.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
INLINE = {**OPTIONS, "forceinline": True}

inline = numba.njit(**INLINE)


def _source_digest() -> str:
    folder = Path(__file__).parent
    sources = sorted(
        [*folder.glob("*.py"), *folder.parent.glob("*.py"), *folder.parents[1].glob("plan/*.py")]
    )
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:10]


_DIGEST = _source_digest()


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all that compiling needs, SciPy included.

    That import is most of the time of a first call. On a miss the compiler does it itself.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except (AttributeError, OSError):
            return super().load_overload(signature, context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if some cache folder is writable."""
    # Numba's cache ignores edits to helpers in other files, so their digest joins its file name.
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = _QuickCache(function)
    return compiled
