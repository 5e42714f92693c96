"""`hebbian_attention` beside other plain-torch forms of the delta rule, and softmax attention."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from opengdn import gated_delta_chunkwise
from torch import Tensor, nn
from transformers.models.kimi_linear import modeling_kimi_linear as kimi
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
from .recurrent import digits, train, tuned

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


def _channel_decay(device: Any) -> None:
    heading("A decay for each channel, forward and backward, 4 heads of 128")

    def inputs(length: int) -> list[Tensor]:
        *rows, value, decay = torch.randn(4, 1, HEADS, length, 128, device=device)
        rate = torch.rand(1, HEADS, length, device=device)
        return [*(F.normalize(x, dim=-1) for x in rows), value, -F.softplus(decay - 3), rate]

    def ours(query: Tensor, key: Tensor, value: Tensor, decay: Tensor, rate: Tensor) -> Tensor:
        return hop.hebbian_attention(query, key, value, rate=rate, channel_log_decay=decay)[0]

    short, long = inputs(1024), _pass(ours, inputs(8192))
    theirs = _pass(lambda *given: kimi.chunk_kimi_delta_attention(*given)[0], _length_first(short))
    fast, slow = report(side_by_side(3, ours=_pass(ours, short), transformers=theirs))
    at_least("speed over transformers, 1,024 tokens", slow.seconds / fast.seconds, 20)
    memory = tensor_megabytes(long, device) / tensor_megabytes(_pass(ours, short), device)
    at_most("memory of eight times the length", memory, 8.5)


def _beside_softmax(device: Any) -> None:
    heading("LinearAttention, forward and backward, 4,096 tokens of width 256, 4 heads")
    rows = [torch.randn(4096, 1, 256, device=device)]
    layers = {"ours": hop.LinearAttention, "torch": nn.MultiheadAttention}
    built = {name: kind(256, 4, device=device) for name, kind in layers.items()}
    passes = {
        name: lambda f=f: f(*rows * 3, need_weights=False)[0].sum().backward()
        for name, f in built.items()
    }
    rows[0].requires_grad_()
    ours, theirs = report(side_by_side(7, **passes))
    at_least("speed over nn.MultiheadAttention", theirs.seconds / ours.seconds, 5)


class _VisionTransformer(nn.Module):
    """Two blocks on 16 patches, with the class token first."""

    def __init__(self, linear: bool, width: int = 64) -> None:
        super().__init__()
        self.patches, self.head = nn.Conv2d(1, width, 7, 7), nn.Linear(width, 10)
        self.places = nn.Parameter(torch.randn(17, width) / 2)
        self.blocks = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(
                    width, 4, 2 * width, 0, batch_first=True, norm_first=True
                )
                for _ in range(2)
            ),
            nn.LayerNorm(width),
        )
        for block in self.blocks[:2] if linear else ():
            block.self_attn = hop.LinearAttention(width, 4, batch_first=True)

    def forward(self, images: Tensor) -> Tensor:
        tokens = F.pad(self.patches(images[:, None]).flatten(2).mT, (0, 0, 1, 0))
        return self.head(self.blocks(tokens + self.places)[:, 0])


def _vision(device: Any) -> None:
    heading("A vision transformer on digits, 600 batches of 32")
    images, labels = (x.to(device) for x in digits())

    def score(linear: bool, rate: float, seed: int) -> float:
        torch.manual_seed(seed)
        model = _VisionTransformer(linear).to(device)
        train(model, model.parameters(), (images[:4000], labels[:4000]), 600, rate)
        with torch.no_grad():
            return 100 * float(
                (model.eval()(images[4000:]).argmax(1) == labels[4000:]).float().mean()
            )

    names = {"LinearAttention": True, "softmax": False}
    ours, theirs = (tuned(k, partial(score, x), (0.001, 0.003, 0.01)) for k, x in names.items())
    at_least("ahead of softmax", ours - theirs, -1, " points")


def run(setting: Setting) -> None:
    for length in (256, 1024, 4096):
        _training(length, setting.device)
    for forgetting in (0.05, 5):
        _scaling(forgetting, setting.device)
    for before in (16, 16_384):
        _decoding(before, setting.device)
    _channel_decay(setting.device)
    _beside_softmax(setting.device)
    _vision(setting.device)
