"""Argument checks. Every message gives what was passed, what was expected and the remedy."""

import math
import operator
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .precision import widest_float
from .registration import Device, Indices
from .tensors import default_device, full_tensor, is_finite
from .tensors import tensors_of as tensors_of
from .tracing import has_values, is_tracing

MAX_DENSE_SIZE = 1 << 15
MAX_SITE_PAIRS = 1 << 27


def choice(name: str, value: Any, options: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def integer(name: str, value: Any, least: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        whole = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if least is not None and whole < least:
        raise ValueError(f"{name} must be at least {least}, got {whole}")
    return whole


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if isinstance(value, Tensor) and value.requires_grad:
        raise TypeError(f"{name} cannot be trained; pass a plain number")
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        scalar = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number, got {value!r}") from None
    if not -math.inf < scalar < math.inf:
        raise ValueError(f"{name} must be finite, got {scalar}")
    if scalar < least:
        raise ValueError(f"{name} must be at least {least:g}, got {scalar:g}")
    if scalar > most:
        raise ValueError(f"{name} must be at most {most:g}, got {scalar:g}")
    return scalar


def positive(name: str, value: Any) -> float:
    scalar = number(name, value)
    if scalar <= 0:
        raise ValueError(f"{name} must be positive, got {scalar:g}")
    return scalar


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        given = value.__name__ + " itself" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be a {kind.__name__} such as {example}, got {given}")


def shape(value: int | Sequence[int]) -> tuple[int, ...]:
    lengths = tuple(value) if isinstance(value, Sequence | np.ndarray) else (value,)
    if not lengths:
        raise ValueError("shape is empty; pass a size such as 100, or a shape such as (28, 28)")
    return tuple(integer("every length in shape", length, 1) for length in lengths)


def tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """As `real`, and finite."""
    value = real(name, value, device)
    if has_values(value):
        finite(name, value)
    return value


def finite(name: str, value: Tensor) -> None:
    if not is_finite(value):
        raise ValueError(f"{name} holds NaN or infinity; replace them, e.g. with torch.nan_to_num")


def fits(name: str, value: Tensor, dtype: torch.dtype) -> Tensor:
    """Finite floats in `dtype`, if they stay finite there."""
    result = value.to(dtype)
    if result is not value and has_values(result) and not is_finite(result):
        raise ValueError(
            f"{name} holds {float(value.abs().max()):g}, which is too large for {dtype}; scale "
            "them down, or use a wider dtype"
        )
    return result


def real(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A real, strided tensor. Arrays and lists go to `device`; tensors must be there."""
    if not isinstance(value, Tensor):
        value = _sent(_convert(name, value), device)
    elif device is not None and value.device != device:
        raise ValueError(
            f"{name} is on {value.device} but the module is on {device}; move one with .to()"
        )
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}; pass its real part")
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor, got {value.layout}; call .to_dense()")
    return full_tensor(value)


def _sent(value: Tensor, device: torch.device | None) -> Tensor:
    """Move host data to `device`. If that is meta only by default, keep it on the host."""
    if device is None:
        device = default_device() if value.is_cpu else value.device
        device = value.device if device.type == "meta" else device
    if value.dtype == torch.float64 and widest_float(device) != torch.float64:
        value = value.float()
    return value.to(device)


def _unwrapped(value: Any) -> Any:
    """The array in a SciPy sparse matrix, a DataFrame, an image or the like."""
    if hasattr(value, "toarray"):
        return value.toarray()
    if isinstance(value, Tensor) or not (
        hasattr(value, "__array__") or hasattr(value, "__array_interface__")
    ):
        return value
    array = np.asarray(value)
    if array.dtype != object:
        return array
    # pandas gives an array of objects for mixed or nullable columns.
    return np.array(array.tolist())


def _convert(name: str, value: Any) -> Tensor:
    try:
        value = _unwrapped(value)
        if isinstance(value, np.ndarray):
            # A copy also takes reversed, read-only and big-endian arrays, which torch refuses.
            unsigned = value.dtype.kind == "u" and value.itemsize > 1
            kind = np.dtype(np.int64) if unsigned else value.dtype.newbyteorder("=")
            return torch.from_numpy(np.array(value, dtype=kind, order="C"))
        if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
            rows = [row if isinstance(row, Tensor) else _convert(name, row) for row in value]
            return torch.stack(rows)
        return torch.as_tensor(value, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or a rectangular list of numbers, got "
            f"{type(value).__name__} ({error})"
        ) from None


def floats(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    result = tensor(name, value, device)
    return result if result.is_floating_point() else result.to(torch.get_default_dtype())


def booleans_as_levels(name: str, value: Any, levels: Sequence[float]) -> Any:
    """`value` as it was given, but booleans as the first and the last of `levels`."""
    given = value if isinstance(value, Tensor) else _convert(name, value)
    if given.dtype != torch.bool:
        return value
    chosen = torch.where(given, float(levels[-1]), float(levels[0]))
    return chosen if given is value else chosen.tolist()


def activities(name: str, value: Any, levels: Sequence[float]) -> Tensor:
    """As `floats`, with booleans as the first and the last of `levels`."""
    return floats(name, booleans_as_levels(name, value, levels))


def exact(
    name: str, value: Any, device: torch.device | None, dtype: torch.dtype, finite: bool = True
) -> Tensor:
    """As `tensor`, in `dtype`, with Python numbers rounded to that type and no other."""
    read = tensor if finite else real
    if isinstance(value, Tensor):
        return read(name, value, device).to(dtype)
    if isinstance(value, float | int) and device is not None:
        # A fill, unlike a copy from the host, does not wait for the device.
        return torch.full((), number(name, float(value)), dtype=dtype, device=device)
    result = real(name, _convert(name, value))
    if result.is_cpu and not result.requires_grad:
        result = torch.from_numpy(np.array(_unwrapped(value), dtype=np.float64))
    return _sent(read(name, result).to(dtype), device)


def doubles(name: str, value: Any, finite: bool = True) -> Tensor:
    """As `tensor`, in double precision. It is on the host if the device has none."""
    device = device_for(value, None)
    would_lose_values = device.type == "meta" and not isinstance(value, Tensor)
    if would_lose_values or widest_float(device) != torch.float64:
        device, value = torch.device("cpu"), value.cpu() if isinstance(value, Tensor) else value
    return exact(name, value, device, torch.float64, finite)


def device_for(value: Any, device: Device) -> torch.device:
    """The device for a module that is built from `value`."""
    if device is None:
        return value.device if isinstance(value, Tensor) else default_device()
    return torch.empty(0, device=device).device


def data(name: str, value: Any, dtype: torch.dtype | None) -> Tensor:
    """Floats for a module to keep. Arrays and lists stay on the host, even under meta."""
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating type such as torch.float32, got {dtype!r}")
    if isinstance(value, nn.Parameter) and dtype not in (None, value.dtype):
        raise TypeError(f"{name} is a Parameter of {value.dtype}, not {dtype}; create it in that")
    device = None if isinstance(value, Tensor) else torch.device("cpu")
    if isinstance(value, Tensor) and not is_tracing() and value.grad_fn is not None:
        # It has just been computed in training, where NaN passes through and nothing waits.
        return real(name, value).to(dtype or value.dtype)
    return floats(name, value, device) if dtype is None else exact(name, value, device, dtype)


def secondary_data(name: str, value: Any, dtype: torch.dtype | None) -> Tensor:
    """As `data`, for a second argument: a tensor keeps its type, and all else takes `dtype`."""
    own = isinstance(value, Tensor)
    return data(name, value, None if own else dtype or torch.get_default_dtype())


def matrix(name: str, value: Any, form: str, dtype: torch.dtype | None = None) -> Tensor:
    result = data(name, value, dtype)
    if result.ndim != 2 or result.shape[1] == 0:
        raise ValueError(f"{name} must have shape {form}, got {tuple(result.shape)}; reshape it")
    return result


def square(name: str, size: Sequence[int]) -> int:
    if len(size) != 2 or size[0] != size[1] or size[0] == 0:
        raise ValueError(f"{name} must be a square matrix (N, N), got shape {tuple(size)}")
    return size[0]


def indices(name: str, value: Any, size: int | None, least: int = 0) -> Tensor:
    """Integers in `[least, size)`, flattened. Arrays and lists stay on the host."""
    value = list(value) if isinstance(value, range | set) else value
    result = tensor(
        name, value, None if isinstance(value, Tensor) else torch.device("cpu")
    ).flatten()
    if result.numel() and (result.is_floating_point() or result.dtype == torch.bool):
        raise TypeError(f"{name} must hold integers, got {result.dtype}; pass index numbers")
    result = result.long()
    if result.numel() and has_values(result):
        low, high = int(result.min()), int(result.max())
        if low < least or (size is not None and high >= size):
            span = f"{least} or more" if size is None else f"{least} to {size - 1}"
            raise ValueError(
                f"{name} holds {low if low < least else high}, which is out of range; use {span}"
            )
    return result


def partition(groups: Any) -> list[Tensor]:
    """Groups of indices on the host, which together name each of 0 to N − 1 once."""
    if isinstance(groups, str) or not isinstance(groups, Iterable):
        raise TypeError(f"groups must be a sequence of groups of indices, got {groups!r}")
    members = []
    for group in groups:
        if isinstance(group, slice) and group.stop is not None:
            group = range(group.start or 0, group.stop, group.step or 1)
        if isinstance(group, Tensor) and group.is_meta:
            raise ValueError(
                "the indices of a group are on the meta device, so they have no values; pass a "
                "range, a list or a CPU tensor"
            )
        members.append(indices("the indices of a group", group, None).cpu())
    if not any(map(len, members)):
        raise ValueError("groups is empty; put every neuron in one group")
    ordered = torch.cat(members).sort().values
    if not torch.equal(ordered, torch.arange(len(ordered), device="cpu")):
        raise ValueError(
            f"the groups must name each neuron from 0 to {len(ordered) - 1} exactly once, but some "
            "index is repeated or missing"
        )
    return members


def ends_with(name: str, value: Tensor, expected: tuple[int, ...]) -> tuple[int, ...]:
    """The leading dimensions of `value`, whose trailing ones must be `expected`."""
    leading = value.ndim - len(expected)
    if leading < 0 or tuple(value.shape[leading:]) != expected:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, expected))}), got "
            f"{tuple(value.shape)}; reshape or transpose it so that the neurons come last"
        )
    return tuple(value.shape[:leading])


def broadcasts(name: str, value: Tensor | Sequence[int], target: Sequence[int]) -> None:
    given = value.shape if isinstance(value, Tensor) else value
    pairs = zip(reversed(given), reversed(target), strict=False)
    if len(given) > len(target) or any(own != 1 and own != other for own, other in pairs):
        raise ValueError(
            f"{name} has shape {tuple(given)}, which does not broadcast to the state's "
            f"{tuple(target)}; give one entry per neuron, for all samples or for each"
        )


def mask(name: str, value: Any, device: torch.device | None) -> Tensor:
    result = tensor(name, value, device)
    if result.dtype != torch.bool:
        raise TypeError(f"{name} must be a boolean mask, got {result.dtype}; call .bool()")
    return result


def region(name: str, value: Any, device: torch.device | None) -> Tensor:
    """As `mask`, but numbers count as set unless they are 0."""
    result = tensor(name, value, device)
    return result if result.dtype == torch.bool else result != 0


def alphabet(name: str, value: Tensor, levels: Sequence[float], remedy: str) -> None:
    if not has_values(value):
        return
    for part in value.detach().flatten().split(1 << 22):
        foreign = torch.ones_like(part, dtype=torch.bool)
        for level in levels:
            foreign &= part != level
        if foreign.any():
            allowed = ", ".join(f"{level:g}" for level in levels)
            raise ValueError(
                f"{name} must hold only {allowed}, but there is a {part[foreign][0]:g} (the range "
                f"is {value.min():g} to {value.max():g}); {remedy}"
            )


def site_size(value: Any, size: int) -> int:
    if size % (length := integer("site_size", value, 1)):
        raise ValueError(f"{size} neurons make no whole sites of {length}; use a multiple of it")
    return length


def site_blocks(size: int, site: int, networks: int = 1) -> None:
    """Raise if there are too many pairs of neurons that share a site."""
    if site > 1 and networks * size * site > MAX_SITE_PAIRS:
        raise ValueError(
            f"sites of {site} among {networks * size} neurons hold {networks * size * site} pairs "
            f"of neurons; the limit is {MAX_SITE_PAIRS}. Use smaller sites, or fewer"
        )


def dense_size(size: int, remedy: str, networks: int = 1) -> None:
    if networks > 1 and networks * size**2 > MAX_DENSE_SIZE**2:
        raise ValueError(
            f"dense matrices for {networks} networks of {size} neurons would take "
            f"{4 * networks * size**2 / 1e9:.0f} GB; the limit is {MAX_DENSE_SIZE**2} entries. "
            f"{remedy}"
        )
    if size > MAX_DENSE_SIZE:
        raise ValueError(
            f"a dense matrix for {size} neurons would take {4 * size**2 / 1e9:.0f} GB; the limit "
            f"is {MAX_DENSE_SIZE} neurons. {remedy}"
        )


def placement(module: nn.Module) -> tuple[torch.device | None, torch.dtype | None]:
    """The device of a module's tensors and their widest floating type, where it has any."""
    device, dtype = None, None
    for given in tensors_of(module):
        value = given.plain if type(given) is Indices else given
        device = device or value.device
        if value.is_floating_point() and value.dtype != dtype:
            dtype = value.dtype if dtype is None else torch.promote_types(dtype, value.dtype)
    return device, dtype


def working_dtype(*dtypes: torch.dtype | None) -> torch.dtype:
    """Dynamics run in single precision at least: half precision cannot count past 2048."""
    return torch.float64 if torch.float64 in dtypes else torch.float32
