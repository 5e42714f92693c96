"""A whole run as one operator with its own backward pass, for `torch.compile`.

Inside it the run is an ordinary one: it stops early, takes the fastest engine, and checks values.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.precision import allows_coarse_products, widest_float
from .._support.subclassing import hook
from .._support.tracing import in_func_transform, is_exporting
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
from . import operator, serialization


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
    # A few plain steps gain more from being unrolled and fused. The compiler, though, would take
    # their products as coarsely as autocast or TF32 allow.
    short = fixed and dynamics.simultaneous and dynamics.max_steps <= MAX_TRACED_STEPS
    plain = all(each is None for each in call[3:7]) and not dynamics.heated
    plain = plain and hook(couplings, "instant")
    device = call.state.device.type if isinstance(call.state, Tensor) else "cpu"
    coarse = torch.is_autocast_enabled(device) or allows_coarse_products()
    return not (short and plain) or gradient == "implicit" or coarse


def describes(couplings: Couplings, neurons: Neurons, dynamics: Dynamics) -> bool:
    """Whether the operator's arguments can stand for these parts."""
    built_in = type(dynamics) in serialization.DYNAMICS and "step" not in dynamics.__dict__
    return operator.AVAILABLE and built_in and neurons._hop_is_plain() and couplings._hop_is_plain()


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
    content = call.state.detach(), outputs, list(shapes), settings, description
    state, recording, *carried, period, taken, so_far, last_seed = operator.call(
        "run", content, gradient is not None
    )
    tensors = dict(zip(shapes, carried, strict=True))
    seeded = random or (call.carry is not None and call.carry.seed is not None)
    counts: Any = so_far, last_seed if seeded else None
    carry = Carry(state.clone() if tensors else state, tensors, counts[0], counts[1], None)
    trajectory = recording if call.record else None
    return FlatResult(state, period, taken, None, carry, Choice("operator", {}), trajectory)


def _compute(like: Tensor, shapes: Any, names: Any, given: Any, description: Any) -> list[Tensor]:
    seed, gradient, temperature_unit, lenient, scans_inputs = given
    terms, neurons, dynamics, call = serialization.rebuild(description)
    asked, gradient = gradient or "auto", gradient if torch.is_grad_enabled() else None
    if gradient == "auto":
        gradient = "stepwise" if _is_directed(terms, like) else "straight-through"
    settings = settings_for(neurons, dynamics, call, gradient, lenient, asked)
    if seed is not None:
        settings["seed"] = int(seed)
        generator = torch.Generator(like.device if like.is_cuda else "cpu")
        call = call._replace(generator=generator.manual_seed(int(seed)))
    ran = run_flat(terms, neurons, dynamics, call, settings, temperature_unit, scans_inputs)
    carry = ran.carry or Carry(ran.state, {}, 0, 0, None)
    trajectory = like.new_empty(0, *like.shape) if ran.trajectory is None else ran.trajectory
    carried = [carry.tensors[name] for name in names]
    counts = [torch.tensor(count, device="cpu") for count in (carry.steps, carry.seed or 0)]
    return [ran.state, trajectory, *carried, ran.period, ran.steps, *counts]


@torch.no_grad()
def _is_directed(terms: list[Term], like: Tensor) -> bool:
    """Whether `x · W y` and `y · W x` differ for some matrix among the terms."""
    drawn = torch.randn(2, *like.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    x, y = drawn.to(like.device, widest_float(like.device))
    for term in terms:
        if term.kind.endswith(("dense", "sparse", "convolution")):
            forth, back = term.product(y), term.product(x)
            if ((x * forth - y * back).sum(-1).abs() > 1e-4 * forth.norm(dim=-1)).any():
                return True
    return False


def _shapes(like: Tensor, shapes: Any, *_: Any) -> list[Tensor]:
    by_sample = [like.new_empty(like.shape[0], dtype=torch.long) for _ in range(2)]
    counts = [torch.empty((), dtype=torch.long, device="cpu") for _ in range(2)]
    return [*(like.new_empty(shape) for shape in shapes), *by_sample, *counts]


operator.define("run", _compute, _shapes)
