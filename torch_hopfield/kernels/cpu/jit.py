"""Compilation settings shared by the CPU kernels."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# The kernels allocate nothing, so Numba's reference counting is switched off: it would otherwise
# run for every array that an inner loop hands to a helper.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
INLINE = {**OPTIONS, "forceinline": True}

inline = numba.njit(**INLINE)


def _source_digest() -> str:
    folder = Path(__file__).parent
    sources = sorted([*folder.glob("*.py"), *folder.parent.glob("*.py")])
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:10]


_DIGEST = _source_digest()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk if some cache folder is writable."""
    # Numba's cache ignores edits to helpers in other files, so their digest joins its file name.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**OPTIONS)(function)
