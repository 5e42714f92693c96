"""Chooses the engine for a plan."""

import warnings

import torch
from torch import Tensor

from .._support.tracing import has_values, is_fake
from ..errors import HopfieldWarning
from ..plan.hidden import HiddenTerm
from ..plan.run import Callback, Outcome, Plan
from ..plan.schedules import Custom
from ..plan.terms import DenseTerm, FunctionTerm, LowRankTerm, SparseTerm, Term
from .compiler import cpu_kernels
from .loop import Engine, drive_engine
from .portable.steps import StepEngine
from .portable.sweeps import SweepEngine

BACKENDS = ("auto", "torch", "numba", "triton")

_triton_failures: list[str] = []


def run_steps(plan: Plan, state: Tensor, callback: Callback | None) -> Outcome:
    return drive_engine(_stepping_engine(plan, state), plan, state, callback)


def run_sweeps(
    plan: Plan, state: Tensor, seed: Tensor | None, callback: Callback | None
) -> Outcome:
    number = 0 if seed is None or is_fake(seed) else int(seed)
    return drive_engine(_sweeping_engine(plan, state, number), plan, state, callback)


def draw_seed(plan: Plan) -> Tensor:
    if plan.generator is None:
        return torch.randint(1 << 62, (), device="cpu")
    return torch.randint(1 << 62, (), generator=plan.generator, device=plan.generator.device)


def is_compilable(plan: Plan) -> bool:
    built_in = plan.rules.responses is not None and plan.decider is None
    return built_in and all(_is_known(term) for term in plan.terms)


def _is_known(term: Term) -> bool:
    if isinstance(term, HiddenTerm):
        return term.form is not None
    if isinstance(term, FunctionTerm):
        return term.lower is not None
    return isinstance(term, DenseTerm | SparseTerm | LowRankTerm)


def _may_compile(plan: Plan, state: Tensor) -> bool:
    wanted = plan.backend != "torch" and not plan.differentiable
    return wanted and has_values(state) and len(state) > 0 and is_compilable(plan)


def _stepping_engine(plan: Plan, state: Tensor) -> Engine:
    if state.is_cpu and not isinstance(plan.schedule, Custom) and _may_compile(plan, state):
        kernels = cpu_kernels()
        engine = kernels and kernels.stepping_engine(plan, state, lambda: int(draw_seed(plan)))
        if engine:
            return engine
    return StepEngine(plan, state)


def _sweeping_engine(plan: Plan, state: Tensor, seed: int) -> Engine:
    backend, linear = plan.backend, not any(isinstance(term, HiddenTerm) for term in plan.terms)
    if (backend == "numba" and not is_compilable(plan)) or (
        backend == "triton" and not (linear and is_compilable(plan))
    ):
        raise ValueError(
            f"backend={backend!r} runs built-in neurons on built-in couplings only, and "
            "FastNeurons only with two-level neurons on 'numba'; use backend='auto' or 'torch'"
        )
    if backend == "numba" and not state.is_cpu:
        raise ValueError(f"backend='numba' needs CPU tensors, got {state.device}; use 'auto'")
    if _may_compile(plan, state):
        if backend == "triton":
            from .cuda.engine import TritonEngine

            return TritonEngine(plan, state, seed)
        if state.is_cpu and (kernels := cpu_kernels()):
            return kernels.sweeping_engine(plan, state, seed)
        if state.is_cuda and linear:
            return start_on_gpu(plan, state, seed)
    return SweepEngine(plan, state, seed)


def start_on_gpu(plan: Plan, state: Tensor, seed: int) -> Engine:
    """The Triton engine if it builds; otherwise the portable one, with a warning the first time."""
    if not _triton_failures:
        try:
            from .cuda.engine import TritonEngine

            return TritonEngine(plan, state, seed)
        except Exception as error:  # a missing package, compiler or driver each raise their own
            if "out of memory" in str(error):
                raise
            _triton_failures.append(repr(error))
            warnings.warn(
                f"the Triton kernel is unavailable ({error!r}), so asynchronous runs take the "
                "slower portable path. Install the 'cuda' extra and a C compiler, or pass "
                "backend='torch' to Asynchronous to choose that path without this warning",
                HopfieldWarning,
                stacklevel=2,
            )
    return SweepEngine(plan, state, seed)
