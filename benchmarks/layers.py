"""Forward plus backward of the deep layers, beside torch's attention and explicit softmax."""

from collections.abc import Callable
from functools import partial
from pydoc_data.topics import topics

import torch
import torchdeq
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_hopfield as hop
from torch_hopfield import hflayers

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

WIDTH, HEADS = 256, 8


def explicit(layer: hop.HopfieldAttention, rows: Tensor) -> Tensor:
    projected = nn.functional.linear(rows, layer.in_proj_weight, layer.in_proj_bias)
    query, keys, values = projected.unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
    for step in range(layer.steps):
        weights = (query * layer.head_dim**-0.5 @ keys.mT).softmax(-1)
        query = weights @ (values if step == layer.steps - 1 else keys)
    return layer.out_proj(query.transpose(1, 2).flatten(2))


def _backward(forward: Callable[[], Tensor]) -> Tensor:
    output = forward()
    output.square().mean().backward()
    return output.detach()


def _compare(
    device: torch.device, rounds: int, same: bool = False, **forwards: Callable[[], Tensor]
) -> tuple[float, float]:
    """The first contender's time and peak memory over the second's."""
    passes = {name: partial(_backward, forward) for name, forward in forwards.items()}
    times = side_by_side(rounds, **passes)
    memory = [tensor_megabytes(work, device) for work in passes.values()]
    for (name, timing), megabytes in zip(times.items(), memory, strict=True):
        note(name, f"{timing.seconds * 1e3:.0f} ms, peak {megabytes:.1f} MB")
    first, second = times.values()
    if same:
        at_most("largest difference", float((first.result - second.result).abs().max()), 1e-4, "")
    return first.seconds / second.seconds, memory[0] / memory[1]


def _attention(device: torch.device) -> None:
    rows = torch.randn(8, 1024, WIDTH, device=device, requires_grad=True)
    theirs = nn.MultiheadAttention(WIDTH, HEADS, batch_first=True, device=device)
    one, four = (
        hop.HopfieldAttention(WIDTH, HEADS, batch_first=True, device=device, steps=steps)
        for steps in (1, 4)
    )
    one.load_state_dict(theirs.state_dict())

    def attend(layer: nn.Module) -> Callable[[], Tensor]:
        return lambda: layer(rows, rows, rows, need_weights=False)[0]

    heading(f"Attention, one step: batch 8, length 1024, width {WIDTH}, {HEADS} heads")
    time, memory = _compare(device, 9, True, ours=attend(one), torch=attend(theirs))
    at_most("time over nn.MultiheadAttention", time, 1.1)
    at_most("memory over nn.MultiheadAttention", memory, 1.1)
    heading("Attention, four steps")
    time, _ = _compare(device, 3, True, ours=attend(four), explicit=lambda: explicit(four, rows))
    at_least("speed over explicit softmax", 1 / time, 2.5)


def _adapter(device: torch.device) -> None:
    heading("hflayers.Hopfield, update_steps_max=3: batch 8, length 1024")
    rows = torch.randn(8, 1024, WIDTH, device=device, requires_grad=True)
    layer = hflayers.Hopfield(WIDTH, num_heads=HEADS, update_steps_max=3, device=device)
    plain = hop.HopfieldAttention(WIDTH, HEADS, batch_first=True, device=device, steps=4)
    plain.load_state_dict(layer.association_core.state_dict())
    time, _ = _compare(
        device,
        3,
        True,
        ours=lambda: layer(rows),
        explicit=lambda: explicit(plain, nn.functional.layer_norm(rows, (WIDTH,))),
    )
    at_least("speed over explicit softmax", 1 / time, 3)


def _pooling(device: torch.device) -> None:
    heading(f"Pooling a bag of 100,000, width {WIDTH}, {HEADS} heads")
    bag = torch.randn(1, 100_000, WIDTH, device=device)
    query, pooling = torch.randn_like(bag[:, :1]), hop.HopfieldPooling(WIDTH, HEADS).to(device)
    theirs = nn.MultiheadAttention(WIDTH, HEADS, batch_first=True, device=device)
    for label in ("fixed bag", "gradient to the bag too"):
        time, _ = _compare(
            device,
            5,
            ours=lambda: pooling(bag),
            attention=lambda: theirs(query, bag, bag, need_weights=False)[0],
        )
        at_least(f"speed over attention, {label}", 1 / time, 5)
        bag.requires_grad_()


def _implicit(device: torch.device) -> None:
    heading(f"AttractorLayer({WIDTH}), batch 256, at 200 and at 20 steps")
    inputs = torch.randn(256, WIDTH, device=device)

    def settle(gradient: str, steps: int) -> Callable[[], Tensor]:
        torch.manual_seed(0)
        dynamics = hop.Synchronous(max_steps=steps, stop_early=False)
        return partial(
            hop.AttractorLayer(WIDTH, dynamics=dynamics, gradient=gradient).to(device), inputs
        )

    ratios = [
        _compare(device, 3, **{f"{kind}, {steps}": settle(kind, steps) for steps in (200, 20)})[1]
        for kind in ("unrolled", "implicit")
    ]
    at_most("implicit: memory at 200 over 20 steps", ratios[1], 1.01)


def _equilibrium(device: torch.device) -> None:
    heading(f"AttractorLayer({WIDTH}), implicit, weights of norm 0.9, batch 256")
    upper = torch.randn(WIDTH, WIDTH, device=device).triu(1)
    weight = nn.Parameter(0.9 * (upper + upper.T) / torch.linalg.matrix_norm(upper + upper.T, 2))
    inputs = torch.randn(256, WIDTH, device=device, requires_grad=True)
    layer = hop.AttractorLayer(
        WIDTH, couplings=hop.Dense(weight), dynamics=hop.Synchronous(), gradient="implicit"
    )

    def passes(forward: Callable[[], Tensor]) -> Callable[[], tuple[Tensor, Tensor]]:
        def both() -> tuple[Tensor, Tensor]:
            output = forward()
            return output.detach(), torch.autograd.grad(output.square().sum(), [inputs, weight])[0]

        return both

    def loop(steps: int, dtype: torch.dtype) -> Tensor:
        state = torch.zeros_like(inputs, dtype=dtype)
        for _ in range(steps):
            state = torch.addmm(inputs.to(dtype), state, weight.to(dtype).T).tanh()
        return state

    def peer(steps: int, backward_steps: int) -> Callable[[], tuple[Tensor, Tensor]]:
        limits = {"f_max_iter": steps, "b_max_iter": backward_steps, "f_tol": 0, "b_tol": 0}
        solver, start = torchdeq.get_deq(ift=True, **limits), torch.zeros_like(inputs)
        return passes(lambda: solver(lambda z: (z @ weight.T + inputs).tanh(), start)[0][-1])

    def errors(work: Callable[[], tuple[Tensor, Tensor]]) -> list[float]:
        return [float((x - y).norm() / y.norm()) for x, y in zip(work(), exact, strict=True)]

    exact, ours = passes(lambda: loop(200, torch.float64))(), passes(lambda: layer(inputs))
    own = errors(ours)
    # The peer gets the fewest steps that bring its errors down to ours.
    steps = next(k for k in range(1, 200) if errors(peer(k, 1))[0] <= own[0])
    back = next(k for k in range(1, 200) if errors(peer(steps, k))[1] <= own[1])
    contenders = {"ours": ours, "torchdeq": peer(steps, back)}
    contenders["unrolled loop"] = passes(lambda: loop(steps, torch.float32))
    first, second, _ = report(side_by_side(21, **contenders))
    for name, work in contenders.items():
        note(f"{name}: errors of output and gradient", "{:.1e}, {:.1e}".format(*errors(work)))
    at_least("speed over torchdeq", second.seconds / first.seconds, 1.5)


class _InGpt2(nn.Module):
    """GPT-2's causal attention, with its weights in our layer."""

    def __init__(self, theirs: nn.Module, steps: int) -> None:
        super().__init__()
        self.ours = hop.HopfieldAttention(768, 12, batch_first=True, steps=steps)
        layers = {"in_proj_": theirs.c_attn, "out_proj.": theirs.c_proj}
        weights = {f"{name}weight": layer.weight.T for name, layer in layers.items()}
        self.ours.load_state_dict(weights | {f"{name}bias": x.bias for name, x in layers.items()})

    def forward(self, rows: Tensor, *_: object, **__: object) -> tuple[Tensor, None]:
        future = rows.new_ones(rows.shape[1], rows.shape[1], dtype=torch.bool).triu(1)
        return self.ours(rows, rows, rows, attn_mask=future, need_weights=False)


@torch.no_grad()
def _pretrained(device: torch.device, name: str = "distilbert/distilgpt2") -> None:
    heading("The perplexity of distilgpt2 on 8 × 128 tokens of Python's help")
    tokens = AutoTokenizer.from_pretrained(name)(topics["specialnames"], verbose=False).input_ids
    windows = torch.tensor(tokens[:1024], device=device).view(8, 128)
    for steps in (None, 1, 2):
        model = AutoModelForCausalLM.from_pretrained(name)
        for block in model.transformer.h if steps else ():
            block.attn = _InGpt2(block.attn, steps)
        loss = model.to(device).eval()(windows, labels=windows, use_cache=False).loss
        note(f"ours, steps={steps}" if steps else "its own attention", f"{loss.exp():.1f}")


def run(setting: Setting) -> None:
    _attention(setting.device)
    _adapter(setting.device)
    _pooling(setting.device)
    _implicit(setting.device)
    _equilibrium(setting.device)
    _pretrained(setting.device)
