"""Chooses a back end, draws the visiting orders and feeds them to it."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from ..errors import HopfieldWarning
from ..plan.job import Engine, Job, Sweeps, first_cold_step
from ..plan.terms import DenseTerm, LowRankTerm, SparseTerm
from . import noise
from .portable.sweeps import PortableEngine

BACKENDS = ("auto", "torch", "numba", "triton")

# Orders are drawn ahead for one kernel call. The first call draws few, since recall ends early.
FIRST_VISITS = 1 << 14
MOST_VISITS = 1 << 18

_triton_failures: list[str] = []


def is_compilable(job: Job) -> bool:
    matrices = (DenseTerm, SparseTerm, LowRankTerm)
    return job.rules.responses is not None and all(isinstance(t, matrices) for t in job.terms)


def run_sweeps(
    job: Job, state: Tensor, seed: int, backend: str, watch: Callable[[Tensor], None] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Final states, convergence flags and step counts. `watch` sees the state after each sweep."""
    batch, size = state.shape
    total, cold = len(job.temperatures), first_cold_step(job.temperatures)
    engine = _start(job, state, seed, backend) if batch else PortableEngine(job, state, seed)
    noisy = cold > 0 or job.rules.random
    most = 1 if watch else max(1, MOST_VISITS // size)
    step, count = 0, min(most, 16, max(1, FIRST_VISITS // size))
    while batch and step < total:
        count = min(most if step < cold else count, total - step)
        steps = np.arange(step, step + count)
        temperatures = np.array(job.temperatures[step : step + count], np.float64)
        keys = noise.step_keys(seed, steps) if noisy else steps
        orders = _orders(job.order, size, seed, step, count)
        engine.advance(Sweeps(orders, temperatures, keys, cold - step))
        step, count = step + count, min(most, 2 * count)
        if watch:
            watch(engine.state.clone())
        if engine.finished():
            break
    else:
        if cold < total or cold == 0:
            engine.verify()
    return engine.state, engine.converged, engine.steps


def _orders(order: str | Sequence[int], size: int, seed: int, step: int, count: int) -> np.ndarray:
    if order not in ("random", "poisson"):
        given = np.arange(size) if isinstance(order, str) else np.array(order)
        return given.astype(np.uint32)[None].repeat(count, 0)
    from .cpu.orders import fill_orders

    orders = np.empty((count, size), np.uint32)
    fill_orders(orders, seed, step, order == "poisson")
    return orders


def _start(job: Job, state: Tensor, seed: int, backend: str) -> Engine:
    if backend in ("numba", "triton") and not is_compilable(job):
        raise ValueError(
            f"backend={backend!r} runs built-in neurons on built-in linear couplings only; "
            "use backend='auto' or 'torch'"
        )
    if backend == "numba" and not state.is_cpu:
        raise ValueError(f"backend='numba' needs CPU tensors, got {state.device}; use 'auto'")
    if backend == "triton":
        from .cuda.engine import TritonEngine

        return TritonEngine(job, state, seed)
    if backend != "torch" and is_compilable(job):
        if state.is_cpu:
            from .cpu.engine import NumbaEngine

            return NumbaEngine(job, state, seed)
        if state.is_cuda:
            return start_on_gpu(job, state, seed)
    return PortableEngine(job, state, seed)


def start_on_gpu(job: Job, state: Tensor, seed: int) -> Engine:
    """The Triton engine if it builds; otherwise the portable one, with a warning the first time."""
    if not _triton_failures:
        try:
            from .cuda.engine import TritonEngine

            return TritonEngine(job, state, seed)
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
    return PortableEngine(job, state, seed)
