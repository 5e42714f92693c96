"""Compiled kernels on disk. Nothing that happens to these files can break a run.

Numba's own cache numbers its files through an index, so two processes that save at once can pair
one signature with the other's code for good. Here each signature has one file, which is named by
its key, carries a checksum, and appears all at once. Any fault in it is a miss.
"""

import ast
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ...compiling import announce_compiling

_PACKAGE = Path(__file__).parents[3]
_CHECKSUM_BYTES = 32


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def _code_of(path: Path) -> bytes:
    """The file's syntax tree without its docstrings. Comments are not in the tree."""
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return ast.dump(tree).encode()


# The modules of `run/` whose functions or constants are compiled into kernels.
COMPILED_IN = ("activations", "hidden", "noise", "responses", "site_updates", "stopping", "swaps")


def digest_of_sources(package: Path) -> bytes:
    """Kernels inline helpers from other files, so a change to the code of any must make a miss."""
    own = [package / "engines" / "colouring.py", *sorted(package.glob("engines/cpu/*/*.py"))]
    shared = [_code_of(package / "run" / f"{name}.py") for name in COMPILED_IN]
    return _digest(numba.__version__.encode(), *(path.read_bytes() for path in own), *shared)


_SOURCES = digest_of_sources(_PACKAGE)


class _Files:
    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), f"{name}-{_SOURCES.hex()[:10]}"

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if _digest(payload) != checksum:
            return None
        saved_key, data = pickle.loads(payload)
        return data if saved_key == key else None

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((key, data))
        handle, draft = tempfile.mkstemp(".tmp", dir=self.folder)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(payload) + payload)
            os.chmod(draft, 0o644)
            os.replace(draft, self._path(key))
        finally:
            Path(draft).unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}-*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        signature, *rest = key
        text = repr(([str(kind) for kind in signature], rest))
        return self.folder / f"{self.name}-{_digest(text.encode()).hex()[:20]}.nbc"


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that compiling needs, which is most of a first call's time.
        with suppress(Exception):
            rtsys.initialize(context)
            if (found := self._load_overload(signature, context)) is not None:
                return found
        return announce_compiling()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        announce_compiling()


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return KernelCache(function)
    except Exception:  # no folder is writable
        return _NoCache()
