"""What the theories share: double-precision arguments, roots and an integrator."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check

MAX_INTEGRATOR_STEPS = 10_000_000


def at_least(name: str, value: Any, least: float = 0.0) -> Tensor:
    values = check.doubles(name, value)
    if (values < least).any():
        raise ValueError(f"{name} must be at least {least:g}, got {values.detach().min():g}")
    return values


def like(result: Tensor, *arguments: Any) -> Any:
    """`result` in the precision of the first floating tensor argument, or as a number."""
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    if result.ndim == 0 and not tensors:
        return float(result)
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return result.to(dtypes[0] if dtypes else torch.get_default_dtype())


def thermal_mean(field: Tensor, temperature: Tensor) -> Tensor:
    """`tanh(h / T)`, which is the sign at zero temperature."""
    warm = temperature > 0
    return torch.where(warm, (field / torch.where(warm, temperature, 1)).tanh(), field.sign())


def largest_root(response: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor) -> Tensor:
    """The largest `m = f(m)` below `start`, for a concave f that `response` gives with its slope.

    Newton's method approaches it from above. The last step gives it its implicit gradient.
    """

    def improved(guess: Tensor) -> Tensor:
        value, slope = response(guess)
        return guess - (guess - value) / (1 - slope.detach()).clamp(min=1e-12)

    root = start.detach()
    with torch.no_grad():
        for _ in range(100):
            root, previous = improved(root).clamp(min=0), root
            if ((root - previous).abs() < 1e-11).all():
                break
    return improved(root)


def ordered_times(times: Any) -> list[float]:
    values = at_least("times", times)
    if values.ndim != 1 or len(values) == 0 or (values.diff() < 0).any():
        raise ValueError("times must be a flat, non-empty, increasing sequence, such as [0, 1, 2]")
    return values.tolist()


def integrate(velocity: Callable[[Tensor], Tensor], start: Tensor, times: Any, dt: float) -> Tensor:
    """Fourth-order Runge-Kutta from time zero, in steps of at most `dt`."""
    marks = ordered_times(times)
    if marks[-1] / dt > MAX_INTEGRATOR_STEPS:
        raise ValueError(
            f"reaching t={marks[-1]:g} takes more than {MAX_INTEGRATOR_STEPS} steps of {dt:g}; "
            "stop earlier, or pass a larger dt"
        )
    state, now, states = start, 0.0, []
    for mark in marks:
        count = math.ceil((mark - now) / dt - 1e-6)
        for _ in range(count):
            step = (mark - now) / count
            first = velocity(state)
            second = velocity(state + step / 2 * first)
            third = velocity(state + step / 2 * second)
            fourth = velocity(state + step * third)
            state = state + step / 6 * (first + 2 * (second + third) + fourth)
        now = mark if count else now
        states.append(state)
    return torch.stack(torch.broadcast_tensors(*states))


def safe_step(dt: float | None, coupling: Tensor, temperature: Tensor) -> float:
    """The given step, or one that resolves the fastest rate, `1 + coupling / T`."""
    if dt is not None:
        return check.positive("dt", dt)
    if coupling.numel() == 0 or temperature.numel() == 0:
        return 0.1
    ratio = float(temperature.detach().min()) / max(float(coupling.detach().max()), 1e-12)
    return min(0.1, max(0.005, ratio / 4))
