"""The precision in which dynamics run."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

# Whether each kind of device has double precision, as far as is known.
_has_double = {"cpu": True, "cuda": True, "meta": True, "mps": False}


def widest_float(device: torch.device) -> torch.dtype:
    if device.type not in _has_double:
        try:
            torch.empty(1, dtype=torch.float64, device=device)
            _has_double[device.type] = True
        except (TypeError, RuntimeError):
            _has_double[device.type] = False
    return torch.float64 if _has_double[device.type] else torch.float32


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch off autocast and coarse matrix products, such as TF32.

    Their rounding would turn ties into noise, and keep tolerances out of reach.
    """
    casts = device.type != "meta" and torch.is_autocast_enabled(device.type)
    context = torch.autocast(device.type, enabled=False) if casts else nullcontext()
    if torch.compiler.is_compiling() or not _products.need_holding(device):
        return context
    return _products.held(context)


def _backends() -> list[Any]:
    """Torch 2.9 added a setting for each back end."""
    found = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    return [backend for backend in found if hasattr(backend, "fp32_precision")]


def _overall() -> str | None:
    """The process-wide precision, or None once per-backend settings make torch refuse to say."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


class _Products:
    """Counts the active runs. The settings are process-wide, so the last run restores them."""

    def __init__(self) -> None:
        self.lock, self.runs = threading.Lock(), 0
        self.undo: list[Callable[[], Any]] = []

    def need_holding(self, device: torch.device) -> bool:
        # cuDNN's convolutions use TF32 unless told otherwise.
        return self.runs > 0 or _overall() != "highest" or device.type == "cuda"

    @contextmanager
    def held(self, inner: AbstractContextManager[Any]) -> Iterator[None]:
        with self.lock:
            self.runs += 1
            if self.runs == 1:
                self._sharpen()
        try:
            with inner:
                yield
        finally:
            with self.lock:
                self.runs -= 1
                while self.runs == 0 and self.undo:
                    self.undo.pop()()

    def _sharpen(self) -> None:
        overall, convolutions = _overall(), getattr(torch.backends.cudnn, "conv", None)
        for backend in _backends():
            self._set(backend, "fp32_precision", "ieee")
        if convolutions is None:
            self._set(torch.backends.cudnn, "allow_tf32", False)
        else:
            self._set(convolutions, "fp32_precision", "ieee")
        if overall not in (None, "highest"):
            self.undo.append(lambda: torch.set_float32_matmul_precision(str(overall)))
            torch.set_float32_matmul_precision("highest")

    def _set(self, owner: Any, name: str, value: Any) -> None:
        before = getattr(owner, name)
        self.undo.append(lambda: setattr(owner, name, before))
        setattr(owner, name, value)


_products = _Products()
