"""Loading the compiled CPU kernels, where Numba allows it."""

import importlib
import warnings
from functools import cache
from types import ModuleType

from ..errors import HopfieldWarning


@cache
def cpu_kernels() -> ModuleType | None:
    """The compiled engines, or None if Numba is switched off or lacks what they need."""
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        return importlib.import_module(f"{__package__}.cpu.choice")
    except (ImportError, AttributeError) as error:
        warnings.warn(
            f"the compiled CPU kernels are unavailable ({error!r}), so runs take the slower "
            "portable path. Install a supported Numba, or set NUMBA_DISABLE_JIT=1 to choose that "
            "path without this warning",
            HopfieldWarning,
            stacklevel=2,
        )
        return None
