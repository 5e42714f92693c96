"""Applies a rule to checked tokens: in chunks, in an operator, or to all tokens at once."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import (
    allows_coarse_products,
    full_precision,
    keep_full_precision,
    matmul,
    start_of_graph,
    widest_float,
)
from .._support.tracing import exports_free_length, has_values, in_func_transform, is_exporting
from ..compile import operator
from . import flash, projection
from .resets import isolated
from .tokens import CHUNKS_IN_CACHE, Tokens, in_groups, mapped, query_rows
from .writing_rules import RULES

BACKENDS = "auto", "torch", "fla"


def attend(
    tokens: Tokens,
    rule: str,
    ridge: float | Tensor,
    state: Tensor | None,
    resets: bool = False,
    unit_keys: bool = False,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """The output `(..., L, G · E)` and the state, for `tokens` with the same leading dimensions.

    `resets` says that a `log_decay` of −∞ must clear NaN too.
    """
    *batch, length, size = tokens.key.shape
    form, width, rows = (
        RULES[check.choice("rule", rule, RULES)],
        tokens.value.shape[-1],
        math.prod(batch),
    )
    dtype = check.working_dtype(tokens.query.dtype, tokens.key.dtype, tokens.value.dtype)
    shape = *batch, size, width + size if form.keeps_gram else width
    kept = widest_float(tokens.key.device) if form.keeps_gram else dtype
    if state is None:
        state = tokens.key.new_zeros(shape, dtype=kept)
    _check_state(state, shape, rule, tokens.key.device)
    flat = mapped(lambda part: _flat(part, rows, dtype), tokens)
    given: Any = tuple(flat), rule, ridge, _flat(state, rows, kept), resets, unit_keys
    given += (_flash_type(tokens, rule) if backend == "fla" else None,)
    if _takes_operator(length):
        output, state = operator.call("attend", given, torch.is_grad_enabled())
    else:
        with full_precision(state.device):
            start = start_of_graph()
            output, state = _attend_flat(*given)
        if start is not None:
            keep_full_precision(start, output, state)
    return output.reshape(*batch, length, output.shape[-1]), state.reshape(shape)


def _flash_type(tokens: Tokens, rule: str) -> str:
    """The name of the type in which flash-linear-attention multiplies."""
    device, dtype = tokens.key.device, tokens.value.dtype
    flash.check_rule(rule, tokens.key.shape[-1])
    flash.check_device(device)
    if torch.float64 in (tokens.query.dtype, tokens.key.dtype, dtype):
        raise TypeError("backend='fla' has no double precision; convert, or use backend='auto'")
    casts = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return str(torch.get_autocast_dtype(device.type) if casts else dtype).removeprefix("torch.")


def store_and_recall(tokens: Tokens, rule: str, ridge: float, backend: str) -> Tensor:
    """All keys are written, and then all queries read. The keys have unit length."""
    query, key, value, rate, _ = tokens
    with full_precision(key.device):
        start = start_of_graph()
        if RULES[rule].keeps_gram:
            output = projection.read(query, projection.sums_of(tokens), ridge)
        elif rule == "hebb":
            output = matmul(query, matmul((key if rate is None else rate * key).mT, value))
        else:
            state = attend(Tokens(key, *tokens[1:]), rule, ridge, None, backend=backend)[1]
            output = matmul(query, state)
    if start is not None:
        keep_full_precision(start, output)
    return output


def _takes_operator(length: int) -> bool:
    """A traced loop over chunks would need a new graph for every number of them."""
    if is_exporting():
        return exports_free_length(length, "linear attention") and operator.AVAILABLE
    if not (torch.compiler.is_dynamo_compiling() and operator.AVAILABLE) or in_func_transform():
        return False
    return length > 1 or allows_coarse_products()


def _attend_flat(
    parts: Any,
    rule: str,
    ridge: float | Tensor,
    state: Tensor,
    resets: bool,
    unit_keys: bool,
    flash_type: str | None,
) -> list[Tensor]:
    tokens, form = Tokens(*parts), RULES[rule]
    (rows, length, _), dtype = tokens.key.shape, tokens.key.dtype
    shape = rows, length, query_rows(tokens)[1] * tokens.value.shape[-1]
    if length == 0:
        return [tokens.value.repeat(1, 1, query_rows(tokens)[1]), state]
    if resets:
        tokens, state, spoilt_outputs, spoilt_state = isolated(tokens, state)
    if length == 1:
        output, state = form.one_token(tokens, state, ridge)
    elif flash_type and rows and not state.is_meta:
        output, state = flash.in_chunks(tokens, rule, state, getattr(torch, flash_type))
    else:
        mild = (
            unit_keys
            and not isinstance(ridge, Tensor)
            and ridge * projection.MAX_SINGLE_CONDITION >= 1
        )
        if form.keeps_gram and not mild and projection.needs_double(tokens.key, ridge):
            tokens = mapped(lambda part: part.to(state.dtype), tokens)
            ridge = ridge.to(state.dtype) if isinstance(ridge, Tensor) else ridge
        output, state = _in_chunks(tokens, rule, ridge, state)
    output = output.to(dtype).reshape(shape)
    return [output + spoilt_outputs, state + spoilt_state] if resets else [output, state]


def _in_chunks(
    tokens: Tokens, rule: str, ridge: float | Tensor, state: Tensor
) -> tuple[Tensor, Tensor]:
    (rows, length, _), outputs = tokens.key.shape, []
    cached, count = state.is_cpu and has_values(state), length * query_rows(tokens)[1]
    for group in in_groups(tokens, max(1, CHUNKS_IN_CACHE // max(1, rows)) if cached else length):
        output, state = RULES[rule].in_chunks(group, state, ridge)
        outputs.append(output.transpose(0, 1))
    output = torch.cat(outputs, 1).flatten(1, 2)
    return output[:, :count] if output.shape[1] > count else output, state


def _shapes(parts: Any, rule: str, ridge: Any, state: Tensor, *_: Any) -> list[Tensor]:
    query, key, value, *_ = parts
    width = query.shape[2] // key.shape[2] * value.shape[2]
    return [value.new_empty(*value.shape[:2], width), state.new_empty(state.shape)]


def _flat(part: Tensor, rows: int, dtype: torch.dtype) -> Tensor:
    # Torch 2.11 cannot export a free length if only the dimensions before it are joined.
    whole = part.flatten() if is_exporting() else part
    part = whole.reshape(rows, *part.shape[-2:])
    return part if part.dtype == dtype else part.to(dtype)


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


operator.define("attend", _attend_flat, _shapes)
