"""A whole run as one operator with its own backward pass, for `torch.compile`.

Inside it the run is an ordinary one: it stops early, takes the fastest engine, and checks values.
The graph that autograd builds there is kept until the backward pass, under a token.
"""

import itertools
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from .._support.precision import full_precision
from .._support.subclassing import hook
from .._support.tracing import COMPILES_RUNS, in_func_transform, is_exporting
from ..couplings import Couplings
from ..dynamics import Continuous, Dynamics
from ..dynamics.base import MAX_TRACED_STEPS
from ..neurons import Neurons
from ..planning.arguments import Call, Layout
from ..planning.planner import run_flat, settings_for
from ..run.carry import Carry, Choice
from ..run.loop import FlatResult
from ..run.past import stage_name, stages_of
from ..run.terms import Term
from . import serialization

# Torch has no public way to use autograd inside an operator.
_EXCLUDE_KEY: Any = getattr(torch._C, "_SetExcludeDispatchKeyGuard", None)
# The outputs that follow the state, the trajectory and the carried tensors.
_PERIOD, _STEPS, _STEPS_SO_FAR, _SEED, _TOKEN = range(-5, 0)

# For each token, the leaves and the outputs of a run that awaits its backward pass.
_graphs: dict[int, Any] = {}
_tokens = itertools.count()


def accepts(
    couplings: Couplings,
    neurons: Neurons,
    dynamics: Dynamics,
    gradient: str,
    call: Call,
) -> bool:
    """Whether this run should be traced as the operator. Call it under `torch.compile` only."""
    if is_exporting() or in_func_transform():
        return False
    if call.progress or call.callback or call.generator:
        return False
    if not describes(couplings, neurons, dynamics):
        return False
    can_stop = dynamics.stop_early and not (isinstance(dynamics, Continuous) and dynamics.tol == 0)
    cold_end = call.temperature is not None or not dynamics._hop_positive[1]
    fixed = call.inputs is not None or not (can_stop and cold_end) or dynamics.max_steps == 1
    if call.record:
        return fixed
    # A few plain steps gain more from being unrolled and fused. Under autocast, though, the
    # compiler would take their backward products in half precision.
    short = fixed and dynamics.simultaneous and dynamics.max_steps <= MAX_TRACED_STEPS
    plain = all(each is None for each in call[3:7]) and not dynamics.heated
    plain = plain and hook(couplings, "instant")
    device = call.state.device.type if isinstance(call.state, Tensor) else "cpu"
    return not (short and plain) or gradient == "implicit" or torch.is_autocast_enabled(device)


def describes(couplings: Couplings, neurons: Neurons, dynamics: Dynamics) -> bool:
    """Whether the operator's arguments can stand for these parts."""
    built_in = type(dynamics) in serialization.DYNAMICS and "step" not in dynamics.__dict__
    available = COMPILES_RUNS and _EXCLUDE_KEY is not None
    return available and built_in and neurons._hop_is_plain() and couplings._hop_is_plain()


def run(
    terms: list[Term],
    neurons: Neurons,
    dynamics: Dynamics,
    call: Call,
    gradient: str | None,
    temperature_unit: float,
    layout: Layout,
) -> FlatResult:
    """`planner.run_flat`, through the operator."""
    samples, size = call.state.shape
    shapes: dict[str, tuple[int, ...]] = {}
    if isinstance(dynamics, Continuous) and dynamics.form == "potential":
        shapes["potential"] = samples, size
    for lags in stages_of(terms):
        kind, amount = lags[-1]
        shapes[stage_name(lags)] = (
            (samples, int(amount), size) if kind == "delayed" else (samples, size)
        )
    steps = dynamics.max_steps if call.inputs is None else call.inputs.shape[0]
    recorded = (steps // call.every + 1 if call.record else 0, samples, size)
    drawn = getattr(dynamics, "order", None) in ("random", "poisson")
    random = drawn or dynamics.heated or call.temperature is not None or neurons.rules().random
    # The seed is drawn outside, or the compiler would merge two calls that differ in nothing else.
    seed = torch.randint(1 << 62, (), device="cpu") if random else None
    outputs = [(samples, size), recorded, *shapes.values()]
    settings = seed, gradient, temperature_unit, layout.lenient, layout.scans_inputs
    description = serialization.describe(terms, neurons, dynamics, call)
    sent = serialization.Serialized(
        (call.state.detach(), outputs, list(shapes), settings, description)
    )
    # An exported graph learns only when it is called which gradients are wanted.
    known = gradient is not None and not is_exporting()
    wanted = [int(known and x.requires_grad) for x in sent.tensors]
    given = sent.tensors, wanted, sent.integers, sent.numbers, sent.layout
    found = torch.ops.torch_hopfield.run(*given)
    tensors = {name: found[2 + place] for place, name in enumerate(shapes)}
    state, seeded = found[0], random or (call.carry is not None and call.carry.seed is not None)
    end = state.clone() if tensors else state
    carry = Carry(end, tensors, found[_STEPS_SO_FAR], found[_SEED] if seeded else None, None)
    trajectory = found[1] if call.record else None
    engine = Choice("operator", {})
    return FlatResult(state, found[_PERIOD], found[_STEPS], None, carry, engine, trajectory)


@contextmanager
def _with_autograd() -> Iterator[None]:
    keys = torch._C.DispatchKey
    with ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
            stack.enter_context(_EXCLUDE_KEY(key, False))
        yield


def _traced(
    tensors: list[Tensor], wanted: list[int], *rest: Any
) -> tuple[list[Tensor], list[Tensor], FlatResult]:
    """Run on new leaves. It gives them, the outputs that have a gradient, and the whole result."""
    if any(wanted):
        # The compiler does not know that our graph keeps them, and may reuse their memory.
        tensors = [x.detach().clone() for x in tensors]
    leaves = [x.detach().requires_grad_(bool(own)) for x, own in zip(tensors, wanted, strict=True)]
    _, _, names, given, description = serialization.read(leaves, *rest)
    seed, gradient, temperature_unit, lenient, scans_inputs = given
    terms, neurons, dynamics, call = serialization.rebuild(description)
    with torch.set_grad_enabled(gradient is not None), full_precision(call.state.device):
        settings = settings_for(neurons, dynamics, call, gradient, lenient, gradient or "auto")
        if seed is not None:
            settings["seed"] = int(seed)
            generator = torch.Generator(call.state.device if call.state.is_cuda else "cpu")
            call = call._replace(generator=generator.manual_seed(int(seed)))
        ran = run_flat(terms, neurons, dynamics, call, settings, temperature_unit, scans_inputs)
    carry: Any = ran.carry
    trajectory = (
        call.state.new_empty(0, *call.state.shape) if ran.trajectory is None else ran.trajectory
    )
    return leaves, [ran.state, trajectory, *(carry.tensors[name] for name in names)], ran


def _forward(tensors: list[Tensor], *rest: Any) -> list[Tensor]:
    with _with_autograd():
        leaves, outputs, ran = _traced(tensors, *rest)
    carry, number = ran.carry or Carry(ran.state, {}, 0, 0, None), next(_tokens)
    counts = [torch.tensor(n, device="cpu") for n in (carry.steps, carry.seed or 0, number)]
    if any(output.requires_grad for output in outputs):
        _graphs[number] = leaves, outputs
        weakref.finalize(counts[-1].untyped_storage(), _drop_graph, number)
    return [*map(_fresh, (*outputs, ran.period, ran.steps)), *counts]


def _backward(
    gradients: list[Tensor], token: Tensor, tensors: list[Tensor], wanted: list[int], *rest: Any
) -> list[Tensor]:
    with _with_autograd(), full_precision(tensors[0].device):
        # The graph is gone if this is a second pass through it.
        leaves, outputs = _graphs.pop(int(token), None) or _traced(tensors, wanted, *rest)[:2]
        leaves = [leaf for leaf in leaves if leaf.requires_grad]
        pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad]
        found: Any = [None] * len(leaves)
        if pairs:
            outputs, gradients = map(list, zip(*pairs, strict=True))
            found = torch.autograd.grad(outputs, leaves, gradients, allow_unused=True)
    return [
        leaf.new_zeros(leaf.shape) if each is None else _fresh(each)
        for leaf, each in zip(leaves, found, strict=True)
    ]


def _drop_graph(number: int) -> None:
    _graphs.pop(number, None)


def _fresh(tensor: Tensor) -> Tensor:
    """The compiler may write into an operator's outputs, and expects them contiguous."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _forward_shapes(tensors: list[Tensor], wanted: list[int], *rest: Any) -> list[Tensor]:
    state, shapes, *_ = serialization.read(tensors, *rest)
    counts = [state.new_empty(state.shape[0], dtype=torch.long) for _ in range(2)]
    scalars = [torch.empty((), dtype=torch.long, device="cpu") for _ in range(3)]
    return [*(state.new_empty(shape) for shape in shapes), *counts, *scalars]


def _backward_shapes(
    gradients: list[Tensor], token: Tensor, tensors: list[Tensor], wanted: list[int], *rest: Any
) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, own in zip(tensors, wanted, strict=True) if own]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.save_for_backward(output[_TOKEN], *inputs[0])
    ctx.rest = (
        inputs[1] if any(inputs[1]) else [int(x.requires_grad) for x in inputs[0]],
        *inputs[2:],
    )


def _differentiate(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    (token, *tensors), rest = ctx.saved_tensors, ctx.rest
    found = iter(torch.ops.torch_hopfield.run_backward(gradients[:_PERIOD], token, tensors, *rest))
    # Torch takes an empty list for one of tensors.
    nothing: list[Any] = [[] if each == [] else None for each in rest]
    return [next(found) if own else None for own in rest[0]], *nothing


_ARGUMENTS = "Tensor[] tensors, int[] wanted, SymInt[] integers, float[] numbers, str layout"
# It may read values back from the device, which no CUDA graph can hold.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
_library = torch.library.Library("torch_hopfield", "FRAGMENT")
_library.define(f"run({_ARGUMENTS}) -> Tensor[]", tags=_TAGS)
_library.define(
    f"run_backward(Tensor[] gradients, Tensor token, {_ARGUMENTS}) -> Tensor[]", tags=_TAGS
)
_library.impl("run", _forward, "CompositeExplicitAutograd")
_library.impl("run_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("torch_hopfield::run", _forward_shapes, lib=_library)
torch.library.register_fake("torch_hopfield::run_backward", _backward_shapes, lib=_library)
torch.library.register_autograd(
    "torch_hopfield::run", _differentiate, setup_context=_save, lib=_library
)
