"""Checks the arguments of `hebbian_attention`, and applies its rule."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import full_precision
from .._support.tracing import has_values
from ..hints import WritingRule
from .tokens import CHUNKS_IN_CACHE, Tokens, in_groups, mapped
from .writing_rules import RULES

# A rate or a decay may overstep its range by this much, as in a test by finite differences.
_SLACK = 0.01


def hebbian_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    rule: WritingRule = "delta",
    rate: Tensor | float | None = None,
    log_decay: Tensor | float | None = None,
    ridge: Tensor | float = 0.1,
    state: Tensor | None = None,
    reset: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Causal linear attention: each token writes its key and value to a matrix S, and reads `Sᵀq`.

    S starts at zero. With the rate r and the decay `a = exp(log_decay)`, a token leaves:

    - "hebb": `a S + r k vᵀ`, which is plain linear attention.
    - "delta": `a S + r k (v − a Sᵀk)ᵀ`, the gated delta rule. It is stable for `r |k|² ≤ 2`.
    - "projection": `(λI + Σ r k kᵀ)⁻¹ Σ r k vᵀ` over all tokens so far, which is ridge regression.

    Nothing is scaled or normalised. Time and memory grow linearly with L. All sums are in single
    precision at least, also under autocast.

    Args:
        query: `(..., L, D)`. The leading dimensions of all arguments broadcast.
        key: `(..., L, D)`.
        value: `(..., L, E)`.
        rule: How a token writes.
        rate: r, `(..., L)`, from 0 to 1; 1 by default.
        log_decay: `(..., L)`, at most 0. −∞ forgets everything. The projection rule has no decay.
        ridge: λ of the projection rule: a positive number, or a tensor `(...)`.
        state: That of an earlier call, to go on from there.
        reset: A boolean mask `(..., L)`. True starts a new sequence at that token.

    Returns:
        The output `(..., L, E)`, and the state. That is S, `(..., D, E)`; for the projection rule
        it holds both sums, `(..., D, D + E)`.

    Examples:
        >>> keys, values = torch.eye(2)[[0, 1, 0]], torch.tensor([[1.0], [2.0], [5.0]])
        >>> hop.hebbian_attention(keys, keys, values, rule="hebb")[0].flatten()
        tensor([1., 2., 6.])
        >>> hop.hebbian_attention(keys, keys, values, rule="delta")[0].flatten()
        tensor([1., 2., 5.])
    """
    form = RULES[check.choice("rule", rule, RULES)]
    if not form.keeps_gram and reset is None and isinstance(state, Tensor) and not state.is_meta:
        token = _decoded_token(query, key, value, rate, log_decay, state)
        if token is not None:
            return form.one_token(token, state, ridge)
    _check_rows(query, key, value)
    if not form.decays and log_decay is not None:
        raise ValueError(
            f"the {rule} rule has no decay; leave out log_decay, and forget with reset=, or use "
            "rule='delta'"
        )
    dtype = check.working_dtype(query.dtype, key.dtype, value.dtype)
    rate = _gate("rate", rate, key, dtype, 0, 1)
    log_decay = _gate("log_decay", log_decay, key, dtype, -math.inf, 0)
    if reset is not None:
        reset = _per_token("reset", check.mask("reset", reset, key.device), key)
    tokens = Tokens(query, key, value, rate, with_resets(log_decay, reset, dtype))
    batch = _common_batch(tokens)
    if batch is not None:
        tokens = mapped(lambda part: part.expand(*batch, -1, -1), tokens)
    output, state = attend(tokens, rule, _ridge(ridge, tokens.key, dtype), state)
    return output.to(value.dtype) if output.dtype != value.dtype else output, state


def _decoded_token(
    query: Tensor, key: Tensor, value: Tensor, rate: Any, log_decay: Any, state: Tensor
) -> Tokens | None:
    """One token that needs no conversion, or None. The full checks would take longer than it."""
    try:
        rows, (*batch, size, width) = key.shape, state.shape
        gates = (*batch, 1)
        fits = query.shape == rows == (*gates, size) and value.shape == (*gates, width)
        fits = fits and query.dtype is key.dtype is value.dtype is state.dtype is torch.float32
        for gate in (rate, log_decay):
            fits = fits and (gate is None or (gate.shape == gates and gate.dtype is torch.float32))
    except (AttributeError, ValueError):
        return None
    if not fits or torch.is_autocast_enabled("cpu" if key.is_cpu else key.device.type):
        return None
    return Tokens(
        query,
        key,
        value,
        None if rate is None else rate.unsqueeze(-1),
        None if log_decay is None else log_decay.unsqueeze(-1),
    )


def with_resets(log_decay: Tensor | None, reset: Tensor | None, dtype: torch.dtype) -> Any:
    if reset is None:
        return log_decay
    given = torch.zeros_like(reset, dtype=dtype) if log_decay is None else log_decay
    return torch.where(reset, -math.inf, given)


def attend(
    tokens: Tokens, rule: str, ridge: float | Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The rule on checked `tokens`, which have the same leading dimensions."""
    (*batch, length, size), width = tokens.key.shape, tokens.value.shape[-1]
    form = RULES[check.choice("rule", rule, RULES)]
    rows, columns = math.prod(batch), width + size if form.keeps_gram else width
    dtype = check.working_dtype(tokens.query.dtype, tokens.key.dtype, tokens.value.dtype)
    if state is None:
        state = tokens.key.new_zeros(*batch, size, columns, dtype=dtype)
    _check_state(state, (*batch, size, columns), rule, tokens.key.device)
    flat = mapped(lambda part: _flat(part, rows, dtype), tokens)
    state = _flat(state, rows, dtype)
    with full_precision(state.device):
        if length == 0:
            output = flat.value.clone()
        elif length == 1:
            output, state = form.one_token(flat, state, ridge)
        else:
            cached = state.is_cpu and has_values(state)
            outputs = []
            for group in in_groups(
                flat, max(1, CHUNKS_IN_CACHE // max(1, rows)) if cached else length
            ):
                output, state = form.in_chunks(group, state, ridge)
                outputs.append(output.transpose(0, 1))
            output, state = torch.cat(outputs, 1).flatten(1, 2), state.to(dtype)
            output = output[:, :length] if output.shape[1] > length else output
    return output.reshape(*batch, length, width), state.reshape(*batch, size, columns)


def _flat(part: Tensor, rows: int, dtype: torch.dtype) -> Tensor:
    part = part.reshape(rows, *part.shape[-2:])
    return part if part.dtype == dtype else part.to(dtype)


def _check_rows(query: Tensor, key: Tensor, value: Tensor) -> None:
    for name, rows in (("query", query), ("key", key), ("value", value)):
        if not (isinstance(rows, Tensor) and rows.is_floating_point()):
            given = getattr(rows, "dtype", type(rows).__name__)
            raise TypeError(f"{name} must be a floating tensor, got {given}; convert it")
        if rows.ndim < 2:
            raise ValueError(
                f"{name} must have shape (..., L, width), got {tuple(rows.shape)}; for one token, "
                f"pass {name}[None]"
            )
        check.real(name, rows, query.device)
    if query.shape[-2:] != key.shape[-2:] or key.shape[-2] != value.shape[-2]:
        raise ValueError(
            "query and key must be (..., L, D) and value (..., L, E), with one length and one "
            f"width D; got {tuple(query.shape)}, {tuple(key.shape)} and {tuple(value.shape)}. Put "
            "the heads before the length, and pass earlier tokens as state="
        )


def _per_token(name: str, given: Tensor, key: Tensor) -> Tensor:
    """`(..., L)` or a number, as `(..., L, 1)`."""
    length = key.shape[-2]
    if given.ndim == 0 or given.shape[-1] != length:
        if given.ndim and given.shape[-1] != 1:
            raise ValueError(
                f"{name} must have shape (..., {length}), one entry for each token; got "
                f"{tuple(given.shape)}. Put the length last"
            )
        given = given.expand(*given.shape[:-1], length)
    if 1 < given.ndim < key.ndim - 1 and any(n != 1 for n in given.shape[:-1]):
        raise ValueError(
            f"{name} has shape {tuple(given.shape)}, so it may differ by sample "
            f"or by head of the keys {tuple(key.shape)}; pass {name}[:, None] or {name}[None]"
        )
    return given[..., None]


def _gate(
    name: str, given: Any, key: Tensor, dtype: torch.dtype, least: float, most: float
) -> Tensor | None:
    if given is None:
        return None
    gate = (
        check.real(name, given, key.device)
        if isinstance(given, Tensor)
        else key.new_full((), given, dtype=dtype)
    )
    # A look at the values would make an accelerator wait.
    if gate.is_cpu and gate.numel() and has_values(gate):
        low, high = (end.item() for end in gate.aminmax())
        if low < least - _SLACK or high > most + _SLACK:
            remedy = "sigmoid(x)" if name == "rate" else "-softplus(x), or the log of a factor"
            raise ValueError(
                f"{name} must lie between {least:g} and {most:g}, got {low:g} to {high:g}; "
                f"use {remedy}"
            )
    return _per_token(name, gate, key)


def _common_batch(tokens: Tokens) -> tuple[int, ...] | None:
    """The leading dimensions to expand to, or None if all have the same."""
    shapes = [part.shape[:-2] for part in tokens if part is not None]
    if all(shape == shapes[0] for shape in shapes):
        return None
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(
            "the leading dimensions of query, key, value, rate, log_decay and reset do not "
            f"broadcast: {', '.join(str(tuple(shape)) for shape in shapes)}; give all one batch"
        ) from None


def _ridge(ridge: Any, key: Tensor, dtype: torch.dtype) -> float | Tensor:
    if not isinstance(ridge, Tensor):
        return check.positive("ridge", ridge)
    check.broadcasts("ridge, with one entry for each sequence,", ridge, key.shape[:-2])
    if ridge.is_cpu and ridge.numel() and has_values(ridge):
        check.positive("ridge", ridge.detach().min())
    return check.real("ridge", ridge, key.device).to(dtype).expand(key.shape[:-2]).reshape(-1, 1, 1)


def _check_state(state: Any, shape: tuple[int, ...], rule: str, device: torch.device) -> None:
    check.instance("state", state, Tensor, "the second result of an earlier call")
    check.real("state", state, device)
    if state.shape[-2:] != shape[-2:]:
        raise ValueError(
            f"the state of rule={rule!r} ends in {shape[-2:]} here, but this one has shape "
            f"{tuple(state.shape)}; go on with the rule and the widths that it came from"
        )
    if state.shape != shape:
        raise ValueError(
            f"state is for the batch {tuple(state.shape[:-2])}, but the tokens have {shape[:-2]}; "
            "index or expand it to fit, or leave it out to start anew"
        )
