"""Ruijgrok and Coolen's flow of the overlaps, for few patterns and many neurons."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.chunks import chunks
from ..hints import ArrayLike
from ._numerics import at_least, integrate, like, safe_step, thermal_mean

EXACT_PATTERNS = 16
SAMPLES = 1 << 15


def overlap_flow(
    q0: ArrayLike,
    times: ArrayLike,
    *,
    mixing: ArrayLike | None = None,
    temperature: ArrayLike,
    dt: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Solve `dq/dt = −q + ⟨η tanh(η·Aq / T)⟩`, averaged over `η ∈ {±1}ᵖ`.

    It describes `Hebbian(patterns, mixing)` under `Asynchronous("poisson")`, one step to a unit of
    time. The average is exact up to p = 16, and over 32,768 samples above that.

    Args:
        q0: The overlaps at time zero, `(..., p)`.
        times: Increasing times.
        mixing: A, `(..., p, p)`; None is the identity.
        temperature: T, a number or a tensor `(...)`.
        dt: The longest integrator step; by default `T / 4‖A‖`, within 0.005 to 0.1.
        generator: The source of the samples. By default they are the same in every call.

    Returns:
        `(len(times), ..., p)`.

    Examples:
        >>> hop.theory.overlap_flow([0.5, 0.1], [0, 30], temperature=0.5).round(decimals=4)
        tensor([[0.5000, 0.1000],
                [0.9575, 0.0000]])
    """
    start, matrix, heat = _prepare(q0, mixing, temperature)
    step = safe_step(dt, matrix.abs().sum(-1), heat)
    return like(integrate(_velocity(matrix, heat, generator), start, times, step), q0)


def overlap_velocity(
    q: ArrayLike, *, mixing: ArrayLike | None = None, temperature: ArrayLike
) -> Tensor:
    """`dq/dt` of `overlap_flow` at the overlaps `q`, `(..., p)`.

    Examples:
        >>> hop.theory.overlap_velocity([0.25], temperature=0.0)
        tensor([0.7500])
    """
    overlaps, matrix, heat = _prepare(q, mixing, temperature)
    return like(_velocity(matrix, heat, None)(overlaps), q)


def sign_vectors(count: int, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """The η to average over. Those that start with −1 add the same as their negatives."""
    if count <= EXACT_PATTERNS:
        numbers = torch.arange(1 << (count - 1), device=like.device)
        bits = numbers[:, None] >> torch.arange(count, device=like.device) & 1
    else:
        generator = generator or torch.Generator().manual_seed(0)
        bits = torch.randint(2, (SAMPLES, count), generator=generator, device=generator.device)
    return 1 - 2 * bits.to(like)


def mean_response(fields: Tensor, signs: Tensor, temperature: Tensor) -> Tensor:
    """`⟨η tanh(η·h / T)⟩` for `fields` `(..., p)`."""
    parts = [signs[part] for part in chunks(len(signs), fields[..., 0].numel())]
    sums = [thermal_mean(fields @ part.T, temperature) @ part for part in parts]
    return sum(sums[1:], sums[0]) / len(signs)


def _velocity(
    matrix: Tensor, heat: Tensor, generator: torch.Generator | None
) -> Callable[[Tensor], Tensor]:
    signs = sign_vectors(matrix.shape[-1], matrix, generator)
    return lambda q: mean_response((matrix * q[..., None, :]).sum(-1), signs, heat[..., None]) - q


def _prepare(q: Any, mixing: Any, temperature: Any) -> tuple[Tensor, Tensor, Tensor]:
    overlaps = check.doubles("the overlaps", q)
    if overlaps.ndim == 0 or overlaps.shape[-1] == 0:
        raise ValueError("the overlaps must have shape (..., p); for one pattern pass [q]")
    count, device = overlaps.shape[-1], overlaps.device
    matrix = check.doubles("mixing", torch.eye(count) if mixing is None else mixing).to(device)
    heat = at_least("temperature", temperature).to(device)
    batches = overlaps.shape[:-1], check.ends_with("mixing", matrix, (count, count)), heat.shape
    try:
        return overlaps.expand(*torch.broadcast_shapes(*batches), count), matrix, heat
    except RuntimeError:
        raise ValueError(
            "the batches of the overlaps, mixing and temperature must broadcast, got "
            f"{', '.join(str(tuple(batch)) for batch in batches)}"
        ) from None
