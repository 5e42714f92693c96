"""Checks the arguments of `hebbian_attention`, and applies its rule."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import allows_coarse_products
from .._support.tracing import has_values
from ..hints import AttentionBackend, WritingRule
from .resets import checked_reset, with_resets
from .sequences import BACKENDS, attend
from .tokens import Tokens, mapped
from .writing_rules import RULES

# A rate or a decay may overstep its range by this much, as in a test by finite differences.
_SLACK = 0.01
MAX_RATE = 2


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
    channel_log_decay: Tensor | None = None,
    backend: AttentionBackend = "auto",
) -> tuple[Tensor, Tensor]:
    """Causal linear attention: each token writes its key and value to a matrix S, and reads `Sᵀq`.

    S starts at zero. With the rate r and the decay `a = exp(log_decay)`, a token leaves:

    - "hebb": `a S + r k vᵀ`, which is plain linear attention.
    - "delta": `a S + r k (v − a Sᵀk)ᵀ`, the gated delta rule. It is stable for `r |k|² ≤ 2`.
    - "projection": `(λI + Σ r k kᵀ)⁻¹ Σ r k vᵀ` over all tokens so far, which is ridge regression.

    Nothing is scaled or normalised. Time and memory grow linearly with L. All sums are in single
    precision at least, also under autocast or TF32.

    Args:
        query: `(..., L, D)`. The leading dimensions of all arguments broadcast. With
            `(..., heads, L, D)` after a batch, it may have a multiple of the others' heads.
            Consecutive heads then share one state, as in grouped-query attention.
        key: `(..., L, D)`.
        value: `(..., L, E)`.
        rule: How a token writes.
        rate: r, `(..., L)`, from 0 to 2; 1 by default.
        log_decay: `(..., L)`, at most 0. −∞ forgets everything. The projection rule has no decay.
        ridge: λ of the projection rule: a positive number, or a tensor `(...)`.
        state: That of an earlier call, to go on from there.
        reset: A boolean mask `(..., L)`. True starts a new sequence at that token, which no
            earlier NaN reaches.
        channel_log_decay: `(..., L, D)`, in place of `log_decay`: `a S` becomes `diag(a) S`.
        backend: "auto" and "torch" take torch's operations. "fla" takes the GPU kernels of
            flash-linear-attention for more than one token. They multiply in the type of `value`
            or of autocast, and have no projection rule and no second derivative.

    Returns:
        The output `(..., L, E)`, and the state. That is S, `(..., D, E)`; for the projection rule
        it holds both sums, `(..., D, D + E)`, in double precision.

    Examples:
        >>> keys, values = torch.eye(2)[[0, 1, 0]], torch.tensor([[1.0], [2.0], [5.0]])
        >>> hop.hebbian_attention(keys, keys, values, rule="hebb")[0].flatten()
        tensor([1., 2., 6.])
        >>> hop.hebbian_attention(keys, keys, values, rule="delta")[0].flatten()
        tensor([1., 2., 5.])
    """
    form = RULES[check.choice("rule", rule, RULES)]
    if backend != "auto":
        check.choice("backend", backend, BACKENDS)
    plain = not form.keeps_gram and reset is None and channel_log_decay is None
    if plain and isinstance(state, Tensor) and not state.is_meta:
        token = _decoded_token(query, key, value, rate, log_decay, state)
        if token is not None:
            return form.one_token(token, state, ridge)
    _check_rows(query, key, value)
    if not form.decays and (log_decay is not None or channel_log_decay is not None):
        raise ValueError(
            f"the {rule} rule has no decay; leave out log_decay, and forget with reset=, or use "
            "rule='delta'"
        )
    dtype, count = (
        check.working_dtype(query.dtype, key.dtype, value.dtype),
        _group_size(query, key, value),
    )
    if count > 1:
        query = query.unflatten(-3, (-1, count)).transpose(-3, -2).flatten(-2)
    widest = query if query.ndim > key.ndim else key
    widest = value if value.ndim > widest.ndim else widest
    rate = _gate("rate", rate, key, widest, dtype, 0, MAX_RATE)
    decay = _gate("log_decay", log_decay, key, widest, dtype, -math.inf, 0)
    if channel_log_decay is not None:
        decay = _channel_decay(channel_log_decay, key, decay)
    if reset is not None:
        reset = checked_reset(reset, key.device)
        _refuse_column("reset", reset, widest)
        reset = _per_token("reset", reset, key)
    tokens = Tokens(query, key, value, rate, with_resets(decay, reset, dtype))
    batch = _common_batch(tokens)
    if batch is not None:
        tokens = mapped(lambda part: part.expand(*batch, -1, -1), tokens)
    ridge = _ridge(ridge, tokens.key, dtype)
    output, state = attend(tokens, rule, ridge, state, reset is not None, backend=backend)
    if count > 1:
        output = output.unflatten(-1, (count, -1)).transpose(-3, -2).flatten(-4, -3)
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
    device = "cpu" if key.is_cpu else key.device.type
    if not fits or torch.is_autocast_enabled(device) or allows_coarse_products():
        return None
    return Tokens(
        query,
        key,
        value,
        None if rate is None else rate.unsqueeze(-1),
        None if log_decay is None else log_decay.unsqueeze(-1),
    )


def _group_size(query: Tensor, key: Tensor, value: Tensor) -> int:
    """How many heads of queries share each state. Heads that broadcast have a state each."""
    heads = max([rows.shape[-3] if rows.ndim > 2 else 1 for rows in (key, value)])
    if query.ndim < 4 or 1 in (heads, query.shape[-3]) or query.shape[-3] == heads:
        return 1
    if query.shape[-3] % heads:
        raise ValueError(
            f"the {query.shape[-3]} heads of query do not broadcast with the {heads} of key and "
            "value, nor fall into as many groups; give query a multiple of their heads"
        )
    return query.shape[-3] // heads


def _channel_decay(given: Any, key: Tensor, other: Tensor | None) -> Tensor:
    if other is not None:
        raise ValueError(
            "log_decay and channel_log_decay are both given; pass their sum as channel_log_decay"
        )
    check.instance("channel_log_decay", given, Tensor, "-softplus(x), in the shape of the keys")
    given, (length, size) = check.real("channel_log_decay", given, key.device), key.shape[-2:]
    if given.ndim < 2 or given.shape[-1] != size or given.shape[-2] not in (1, length):
        raise ValueError(
            f"channel_log_decay must have shape (..., {length}, {size}), as the keys do; got "
            f"{tuple(given.shape)}. Pass one decay for each token as log_decay"
        )
    _check_range("channel_log_decay", given, -math.inf, 0)
    _per_token("channel_log_decay", given[..., 0], key)
    return given.expand(*given.shape[:-2], length, size)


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


def _refuse_column(name: str, given: Tensor, rows: Tensor) -> None:
    """Raise for `(..., L, 1)`, whose length would pass for a batch."""
    if given.ndim < 2 or given.shape[-1] != 1 or given.shape[-2] != (length := rows.shape[-2]):
        return
    if given.ndim >= rows.ndim or (length > 1 and rows.shape[-3] != length):
        raise ValueError(
            f"{name} has shape {tuple(given.shape)}, but needs the length last, (..., {length}); "
            f"pass {name}[..., 0]"
        )


def _gate(
    name: str, given: Any, key: Tensor, rows: Tensor, dtype: torch.dtype, least: float, most: float
) -> Tensor | None:
    if given is None:
        return None
    if isinstance(given, Tensor):
        _check_range(name, gate := check.real(name, given, key.device), least, most)
    else:
        _check_ends(name, given, given, least, most)
        gate = key.new_full((), given, dtype=dtype)
    _refuse_column(name, gate, rows)
    return _per_token(name, gate, key)


def _check_range(name: str, gate: Tensor, least: float, most: float) -> None:
    # A look at the values would make an accelerator wait.
    if gate.is_cpu and has_values(gate) and gate.numel():
        low, high = gate.detach().aminmax()
        _check_ends(name, low.item(), high.item(), least, most)


def _check_ends(name: str, low: float, high: float, least: float, most: float) -> None:
    if low < least - _SLACK or high > most + _SLACK:
        remedy = (
            "sigmoid(x), or twice that"
            if name == "rate"
            else "-softplus(x), or the log of a factor"
        )
        raise ValueError(
            f"{name} must lie between {least:g} and {most:g}, got {low:g} to {high:g}; use {remedy}"
        )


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
