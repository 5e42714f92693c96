"""The shapes in a batch of networks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def common_batch(what: str, *shapes: Sequence[int]) -> tuple[int, ...]:
    if not any(shapes):
        return ()
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        raise ValueError(
            f"the batch shapes of {what} do not broadcast: {[tuple(shape) for shape in shapes]}; "
            "give them one batch, or none"
        ) from None


def broadcast_state(state: Tensor, batch: tuple[int, ...]) -> Tensor:
    """`state` as `(..., *batch, N)`."""
    if not batch:
        return state
    pairs = zip(reversed(state.shape[:-1]), reversed(batch), strict=False)
    if any(own != other and own != 1 and other != 1 for own, other in pairs):
        raise ValueError(
            f"the couplings are a batch of networks with batch_shape={batch}, so a state must "
            f"broadcast to (..., {', '.join(map(str, batch))}, N); got {tuple(state.shape)}. Put "
            "the samples of each network first. Pictures as patterns must be flattened to (p, N)"
        )
    return state.expand(*torch.broadcast_shapes(state.shape[:-1], batch), state.shape[-1])


def is_shape(value: Any) -> bool:
    return isinstance(value, tuple | list) and all(isinstance(length, int) for length in value)


@torch.no_grad()
def batch_of_field(field: Callable[[Tensor], Tensor], like: Tensor) -> tuple[int, ...] | None:
    """The batch to which a user's field broadcasts one state, or None if it refuses that state."""
    try:
        shape = tuple(field(like).shape[:-1])
    except (RuntimeError, ValueError, IndexError):
        return None
    return () if shape == (1,) else shape


class UndeclaredBatchError(ValueError):
    """A user's field takes states of one shape only, which it has not told."""


def require_any_batch(name: str, field: Callable[[Tensor], Tensor], like: Tensor) -> None:
    try:
        field(like.expand(2, -1)), field(like.expand(3, -1))
    except (RuntimeError, ValueError, IndexError) as error:
        raise UndeclaredBatchError(
            f"the field of {name} refuses trial states ({error}). If it holds a batch of networks, "
            "pass batch_shape= to Couplings.__init__"
        ) from error


def require_single(couplings: Any, user: str) -> None:
    if batch := couplings._hop_batch():
        raise ValueError(
            f"{user} takes one network, but these couplings have batch_shape={batch}; build one "
            "network for each entry, e.g. hop.Dense(couplings.dense()[0])"
        )
