"""`hebbian_attention` beside other plain-torch forms of the delta rule, and softmax attention."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from opengdn import gated_delta_chunkwise
from torch import Tensor
from transformers.models.qwen3_next import modeling_qwen3_next as qwen

import torch_hopfield as hop

from .harness import (
    Setting,
    at_least,
    at_most,
    heading,
    note,
    report,
    side_by_side,
    tensor_megabytes,
)

HEADS, WIDTH = 4, 64


def _inputs(length: int, device: Any, forgetting: float = 0.05) -> list[Tensor]:
    query, key, value = torch.randn(3, 1, HEADS, length, WIDTH, device=device)
    rate, decay = torch.rand(2, 1, HEADS, length, device=device)
    return [F.normalize(query, dim=-1), F.normalize(key, dim=-1), value, rate, -forgetting * decay]


def _length_first(inputs: list[Tensor]) -> list[Tensor]:
    return [part.transpose(1, 2).contiguous() for part in inputs]


def _ours(
    query: Tensor, key: Tensor, value: Tensor, rate: Tensor, log_decay: Tensor, rule: Any = "delta"
) -> Tensor:
    decay = None if rule == "projection" else log_decay
    return hop.hebbian_attention(query, key, value, rule=rule, rate=rate, log_decay=decay)[0]


def _transformers(
    query: Tensor, key: Tensor, value: Tensor, rate: Tensor, log_decay: Tensor
) -> Tensor:
    return qwen.torch_chunk_gated_delta_rule(query, key, value, log_decay, rate)[0]


def _opengdn(query: Tensor, key: Tensor, value: Tensor, rate: Tensor, log_decay: Tensor) -> Tensor:
    return gated_delta_chunkwise(query, key, value, log_decay.exp(), rate)[0]


def _attention(query: Tensor, key: Tensor, value: Tensor, *_: Tensor) -> Tensor:
    return F.scaled_dot_product_attention(query, key, value, is_causal=True)


def _loop(query: Tensor, key: Tensor, value: Tensor, rate: Tensor, log_decay: Tensor) -> Tensor:
    state, outputs = key.new_zeros(1, HEADS, WIDTH, WIDTH), []
    parts = (query, key, value, rate[..., None], log_decay.exp()[..., None])
    for q, k, v, r, a in zip(*(part.split(1, 2) for part in parts), strict=True):
        state = a * state
        state = state + k.mT @ (r * (v - k @ state))
        outputs.append(q @ state)
    return torch.cat(outputs, 2)


def _pass(form: Callable[..., Tensor], inputs: list[Tensor]) -> Callable[[], Tensor]:
    leaves = [part.clone().requires_grad_() for part in inputs]

    def forward_and_backward() -> Tensor:
        output = form(*leaves)
        torch.autograd.grad(output, leaves, output.detach(), allow_unused=True)
        return output.detach()

    return forward_and_backward


def _training(length: int, device: Any) -> None:
    heading(f"Forward and backward, length {length}, {HEADS} heads of {WIDTH}")
    inputs = _inputs(length, device)
    times = side_by_side(
        11,
        delta=_pass(_ours, inputs),
        hebb=_pass(partial(_ours, rule="hebb"), inputs),
        projection=_pass(partial(_ours, rule="projection"), inputs),
        transformers=_pass(_transformers, _length_first(inputs)),
        opengdn=_pass(_opengdn, _length_first(inputs)),
        attention=_pass(_attention, inputs),
        loop=_pass(_loop, inputs),
    )
    delta, _, projection, transformers, opengdn, attention, loop = report(times)
    at_most(
        "largest difference from the loop",
        float((delta.result - loop.result).abs().max()),
        1e-4,
        "",
    )
    if length == 1024:
        at_least("speed of the delta rule over attention", attention.seconds / delta.seconds, 1)
    if length == 4096:
        at_least(
            "speed of the delta rule over transformers", transformers.seconds / delta.seconds, 3
        )
        at_least("over attention", attention.seconds / delta.seconds, 3)
        at_least("over opengdn", opengdn.seconds / delta.seconds, 2)
        at_least("speed of projection over attention", attention.seconds / projection.seconds, 1.7)


def _scaling(forgetting: float, device: Any) -> None:
    heading(f"Length 16,384 beside 1,024, with a log_decay down to −{forgetting:g}")
    long, short = (_pass(_ours, _inputs(n, device, forgetting)) for n in (16_384, 1024))
    slow, fast = report(side_by_side(11, long=long, short=short))
    at_most("time", slow.seconds / fast.seconds, 20)
    at_most("memory", tensor_megabytes(long, device) / tensor_megabytes(short, device), 20)


@torch.no_grad()
def _decoding(before: int, device: Any) -> None:
    heading(f"Decoding one token after {before}")
    query, key, value, rate, log_decay = _inputs(before, device)
    _, state = hop.hebbian_attention(query, key, value, rate=rate, log_decay=log_decay)
    *rows, rate, log_decay = token = _inputs(1, device)
    *their_rows, their_rate, their_decay = _length_first(token)
    calls = {
        "ours": lambda: hop.hebbian_attention(*rows, rate=rate, log_decay=log_decay, state=state),
        "transformers": lambda: qwen.torch_recurrent_gated_delta_rule(
            *their_rows, their_decay, their_rate, initial_state=state, output_final_state=True
        ),
        "chunked": lambda: qwen.torch_chunk_gated_delta_rule(
            *their_rows, their_decay, their_rate, initial_state=state, output_final_state=True
        ),
    }
    repeated = {name: lambda f=call: [f() for _ in range(100)][-1] for name, call in calls.items()}
    ours, theirs, chunked = (timing.seconds for timing in side_by_side(21, **repeated).values())
    note(
        "ours; transformers' recurrent and chunked forms",
        "; ".join(f"{t * 1e4:.0f} µs" for t in (ours, theirs, chunked)),
    )
    at_least("speed over the recurrent form", theirs / ours, 2.4)


def run(setting: Setting) -> None:
    for length in (256, 1024, 4096):
        _training(length, setting.device)
    for forgetting in (0.05, 5):
        _scaling(forgetting, setting.device)
    for before in (16, 16_384):
        _decoding(before, setting.device)
