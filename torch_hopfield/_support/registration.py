"""Registers a module's tensors so that they survive the meta device, pruning and averaging."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..errors import HopfieldWarning
from .subclassing import Extensible
from .tensors import default_device, full_tensor, tensors_of
from .tracing import has_values

Device = torch.device | str | int | None


class Indices(Tensor):
    """Integers that survive weight averaging. Operations on them give plain tensors.

    An exponential average computes `0.999 * 5 + 0.001 * 5` in floats and copies the result back,
    which a plain tensor cuts off to 4.
    """

    __torch_function__ = nn.Parameter.__torch_function__

    # The same memory as a plain tensor, since a compiled graph takes no subclass as an input.
    # Under a default device, the compiler cannot even read an attribute of one.
    plain: Tensor

    @staticmethod
    def of(tensor: Tensor) -> "Indices":
        indices = tensor.as_subclass(Indices)
        indices.plain = tensor.as_subclass(Tensor)
        return indices

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "data":
            self.plain = self.as_subclass(Tensor)

    def detach(self) -> Tensor:
        return Indices.of(super().detach())

    def copy_(self, other: Tensor, non_blocking: bool = False) -> Tensor:
        if other.is_floating_point():
            # Single precision cannot tell large neighbouring integers apart.
            same = (other - self).abs() < 3e-7 * other.abs()
            if has_values(other) and (~same & (other != other.round())).any():
                raise ValueError(
                    "labels or indices that have changed cannot be averaged; copy them with "
                    "load_state_dict, or use torch.optim.swa_utils.AveragedModel"
                )
            other = torch.where(same, self, other.long())
        return super().copy_(other, non_blocking)

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


class Constant:
    """A tensor that follows from a module's arguments alone.

    It is no buffer, so the meta device cannot lose it and no average can change it.
    """

    def __init__(self, value: Tensor) -> None:
        self.value, self._placed = value.cpu(), value.cpu()

    def on(self, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
        placed, dtype = self._placed, dtype or self.value.dtype
        if placed.device == device and placed.dtype == dtype:
            return placed
        if not has_values(self.value):
            return self.value.to(dtype).to(device)
        with torch.inference_mode(False):
            placed = self.value.to(dtype).to(device)
        self._placed = placed if has_values(placed) else self._placed
        return placed

    def __reduce__(self) -> Any:
        return Constant, (self.value,)


class TensorRegistry(Extensible):
    """A module that holds given data, and may be built on the meta device."""

    _hop_index_names: tuple[str, ...] = ()
    # The values of buffers on the meta device, kept until those buffers get real memory.
    _hop_waiting: dict[str, Tensor] | None = None
    # Whether it was built on the meta device, and torch has neither moved nor loaded it since.
    _hop_unfilled = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if default_device().type == "meta":
            self._hop_unfilled = True

    @property
    def _is_hf_initialized(self) -> bool:
        return vars(self).get("_is_hf_initialized", False)

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, done: bool) -> None:
        """`from_pretrained` sets this last. It leaves missing tensors of unknown modules empty."""
        vars(self)["_is_hf_initialized"] = done
        _warn_under_old_transformers()
        if done and self._hop_unfilled and not self._hop_is_on_meta():
            self._hop_unfilled = False
            self._hop_fill_missing()

    def reset_parameters(self) -> None:
        """Draw all trained tensors anew. Fixed data and stored patterns stay."""
        _reset_children(self)

    def _hop_register_tensor(
        self, name: str, value: Tensor, trainable: bool = False, device: Device = None
    ) -> None:
        """Keep a `Parameter` itself, and a copy of any other tensor. Gradients flow through it."""
        place = value.device if device is None else torch.empty(0, device=device).device
        if isinstance(value, nn.Parameter):
            if value.device != place:
                raise ValueError(
                    f"{name} is a Parameter on {value.device}, but the module is on {place}; "
                    "create it there"
                )
            self.register_parameter(name, value)
            return
        copy = value.to(place, memory_format=torch.contiguous_format, copy=True)
        if trainable:
            self.register_parameter(name, nn.Parameter(copy.detach()))
            return
        if copy.is_meta and not value.is_meta:
            self._hop_waiting = {**(self._hop_waiting or {}), name: value.detach().clone()}
        self.register_buffer(name, copy)
        self._hop_guard_indices()

    def _hop_read(self, name: str) -> Tensor:
        return read(self, name)

    def _hop_is_trained(self, name: str) -> bool:
        return name not in self._buffers and isinstance(getattr(self, name), Tensor)

    def _hop_place(self, device: Device, dtype: torch.dtype | None) -> None:
        """Move the parts that a constructor was given, if it was told where."""
        if device is not None and torch.device(device).type == "meta":
            for part in self.modules():
                if isinstance(part, TensorRegistry):
                    buffers = part.named_buffers(recurse=False)
                    given = {name: value for name, value in buffers if not value.is_meta}
                    part._hop_waiting = {**(part._hop_waiting or {}), **given}
        # The compiler cannot move a module that it is building, so it must be in place already.
        placed = torch.compiler.is_dynamo_compiling() and all(
            own.device == torch.device(device or own.device)
            and (dtype in (None, own.dtype) or not own.is_floating_point())
            for own in map(plain, tensors_of(self))
        )
        if (device is not None or dtype is not None) and not placed:
            self.to(device=device, dtype=dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        bare = [name for name, value in self.named_buffers(recurse=False) if value.is_meta]
        super()._apply(fn, recurse)
        for name in bare:
            self._hop_restore(name)
        self._hop_unfilled = self._hop_unfilled and self._hop_is_on_meta()
        self._hop_guard_indices()
        return self

    def _hop_is_on_meta(self) -> bool:
        return any(value.is_meta for value in (*self.parameters(), *self.buffers()))

    def _hop_restore(self, name: str) -> None:
        if has_values(buffer := getattr(self, name)):
            given = (self._hop_waiting or {}).pop(name, None)
            buffer.detach().copy_(torch.zeros_like(buffer) if given is None else given)

    @torch.no_grad()
    def _hop_fill_missing(self) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            if is_untouched(buffer):
                self._hop_restore(name)
        self._hop_guard_indices()
        if any(map(is_untouched, self.parameters())):
            kept = [(own, own.clone()) for own in self.parameters() if not is_untouched(own)]
            self.reset_parameters()
            for own, value in kept:
                own.copy_(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._hop_guard_indices()

    def _hop_guard_indices(self) -> None:
        if torch.compiler.is_dynamo_compiling():  # no one averages a module that `forward` builds
            return
        for name in self._hop_index_names:
            if type(value := self._buffers.get(name)) is Tensor:
                self._buffers[name] = Indices.of(value)


def plain(tensor: Tensor) -> Tensor:
    """Under a default device, the compiler cannot even ask `Indices` for theirs."""
    return tensor.plain if type(tensor) is Indices else tensor


def read(module: nn.Module, name: str) -> Tensor:
    """The tensor `name` as `forward` would see it, for callers that do not go through that."""
    # Pruning and the older weight normalisations recompute it in a hook before `forward`.
    for hook in module._forward_pre_hooks.values() if module._forward_pre_hooks else ():
        if name in (getattr(hook, "_tensor_name", None), getattr(hook, "name", None)):
            hook(module, ())
    value = getattr(module, name)
    if type(value) is Tensor or type(value) is nn.Parameter:
        return value
    return value.plain if type(value) is Indices else full_tensor(value)


def keep_initialisation(*layers: nn.Module) -> None:
    """Keep a Transformers model from drawing these inner layers anew, as it does all of torch's."""
    for layer in layers:
        vars(layer)["_is_hf_initialized"] = True


def _warn_under_old_transformers() -> None:
    version = getattr(sys.modules.get("transformers"), "__version__", "5")
    if version.partition(".")[0] in ("2", "3", "4"):
        warnings.warn(
            f"transformers {version} leaves new torch_hopfield modules uninitialised, and cannot "
            "reload some from their checkpoints; upgrade with: pip install 'transformers>=5'",
            HopfieldWarning,
            stacklevel=2,
        )


def is_untouched(value: Tensor) -> bool:
    """Whether `from_pretrained` has not loaded it, and no `_init_weights` has written to it."""
    loaded = getattr(value, "_is_hf_initialized", False)
    return not loaded and (value.is_inference() or value._version == 0)


def _reset_children(module: nn.Module) -> None:
    for child in module.children():
        reset = getattr(child, "reset_parameters", None)
        reset() if callable(reset) else _reset_children(child)
