"""The probability of a path, and of each site given the others, for discrete neurons."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._support import checks as check
from ._support.precision import full_precision
from ._support.tensors import to_device
from ._support.tracing import has_values
from .dynamics import Dynamics
from .dynamics.execution import has_own_step
from .dynamics.temperature import checked as positive
from .neurons import Neurons
from .planning import arguments, planner
from .planning.arguments import Call
from .planning.sequences import without_padding
from .run.batched import BatchedTerm
from .run.plan import Plan
from .run.temperatures import TemperatureSchedule
from .run.terms import DenseTerm, Lags, SparseTerm, Term
from .run.update_orders import Grouped, Simultaneous, Sweep

if TYPE_CHECKING:
    from .network import HopfieldNetwork

# With more turns in a step than this, one triangular matrix is cheaper than a field for each.
MOST_TURNS_APART = 8


def path_log_prob(network: "HopfieldNetwork", trajectory: Any, given: Call) -> Tensor:
    """`HopfieldNetwork.log_prob`. `given` holds its other arguments."""
    neurons = network.neurons
    require_discrete(neurons, "log_prob")
    path, call, layout = _flat_path(network, trajectory, given)
    steps, inputs, lengths = path.shape[0] - 1, call.inputs, call.lengths
    temperature = _temperatures(network.dynamics, call, steps)
    if torch.is_grad_enabled():
        network.couplings._hop_warn_of_blank_start("in log_prob")
    counts = None
    if lengths is not None:
        inputs, lengths = without_padding(inputs, lengths)
        counts = (torch.arange(steps + 1, device=path.device)[:, None] <= lengths)[..., None]
        path, counts = path.where(counts, path[:1]), counts[1:]
    with full_precision(path.device):
        terms = network.couplings._hop_terms_for(layout.shape, path.dtype)
        plan = planner.plan_at_rest(terms, neurons, network.dynamics, call)
        require_exact_field(plan, "log_prob")
        plan = plan.replace(temperatures=TemperatureSchedule((1.0,), steps), differentiable=True)
        plan, turns = _turns(network.dynamics, plan.with_past_split_off(call.state), call.state)
        field = _fields(plan, path, turns)
        field = field if inputs is None else field + inputs
        logs = neurons._hop_log_prob(field / network.temperature_unit, path[1:], temperature)
    held = plan.clamp
    if turns is not None and (turns < 0).any():
        unvisited = to_device(torch.from_numpy(turns < 0), path.device)
        held = unvisited if held is None else held | unvisited
    if held is not None:
        logs = logs.masked_fill(held, 0).masked_fill(held & (path[1:] != path[:-1]), -math.inf)
    logs = logs if counts is None else logs.where(counts, 0)
    require_activities("trajectory", logs, field, neurons)
    return logs.sum((0, 2)).reshape(layout.shape[:-1])


def require_discrete(neurons: Neurons, user: str) -> None:
    if not neurons.discrete or neurons.rules().responses is None:
        raise ValueError(
            f"{user} needs Binary, Quantized or Potts neurons, or a mixture of them, with their "
            f"own update; got {neurons}. Train other neurons through a loss on the result of a run"
        )


def require_exact_field(plan: Plan, user: str) -> None:
    if plan.descent is not None:
        raise ValueError(f"{user} takes FastNeurons only on two-level neurons; use hop.Binary")


def require_activities(name: str, logs: Tensor, field: Tensor, neurons: Neurons) -> None:
    """On the CPU, raise if a state is not one that the neurons can take. Elsewhere it gives NaN."""
    if not (logs.is_cpu and has_values(logs) and logs.detach().sum().isnan()):
        return
    if (logs.isnan().any(-1) & field.isfinite().all(-1)).any():
        raise ValueError(
            f"{name} holds a state that {neurons} cannot take; convert the data to their levels, "
            "such as 2 * bits - 1, or to one-hot sites"
        )


def _flat_path(
    network: "HopfieldNetwork", trajectory: Any, given: Call
) -> tuple[Tensor, Call, arguments.Layout]:
    """The states as `(steps + 1, B, N)`, the flat call and its layout."""
    path = arguments.checked_state(network, trajectory, *check.placement(network)).detach()
    if path.ndim < 2 or path.shape[0] < 2:
        raise ValueError(
            f"trajectory must have shape (steps + 1, ..., {network.size}), with the start and at "
            f"least one step; got {tuple(path.shape)}"
        )
    steps, stand_in = path.shape[0] - 1, given.inputs is None and given.lengths is not None
    inputs = path.new_zeros(steps, 1) if stand_in else given.inputs
    given = Call(path[0], given.external, given.clamp, inputs, *given[4:])
    given, layout = arguments.checked(network, given, running=False)
    if given.inputs is not None and given.inputs.shape[0] != steps:
        raise ValueError(
            f"trajectory has {steps} steps after its start, but inputs has {len(given.inputs)}; "
            "put time first in both, and record every step"
        )
    rows = arguments.per_sample(path, layout.shape, leading=1).to(layout.dtype)
    return rows.expand(-1, layout.samples, -1), arguments.flattened(network, given, layout), layout


def _temperatures(dynamics: Dynamics, call: Call, steps: int) -> float | Tensor:
    """A number, or a tensor that broadcasts to `(steps, B, 1)`."""
    like, schedule = call.state, dynamics._hop_temperature_schedule()
    if call.temperature is not None:
        if call.temperature.is_cpu:
            positive(call.temperature)
        return call.temperature.to(like.dtype).to(like.device)[:, None]
    given = schedule.values if schedule.trained is None else schedule.trained
    if len(given) not in (1, steps):
        raise ValueError(
            f"the dynamics have {len(given)} temperatures, but trajectory has {steps} steps after "
            "its start; record every step of the whole run"
        )
    if isinstance(given, Tensor):
        return given.to(like.dtype)
    if min(given) == 0:
        raise ValueError(
            "log_prob needs a positive temperature in every step; use e.g. "
            "hop.Synchronous(temperature=1.0)"
        )
    if len(given) == 1:
        return given[0]
    return to_device(torch.tensor(given, dtype=like.dtype, device="cpu"), like.device)[
        :, None, None
    ]


def _turns(dynamics: Dynamics, plan: Plan, state: Tensor) -> tuple[Plan, np.ndarray | None]:
    """The turn in which each neuron moves within a step: −1 for never, or None for all at once."""
    if has_own_step(dynamics) or dynamics._hop_has_own_run():
        raise ValueError(
            f"log_prob cannot know the probabilities of the step of {type(dynamics).__name__}; use "
            "Synchronous, Blocks, or Asynchronous with a fixed order"
        )
    planner.check_parts(plan.neurons, dynamics, state.shape[1], "auto")  # type: ignore[arg-type]
    terms, order = dynamics._hop_lower(plan, state)
    if isinstance(order, Simultaneous):
        return plan, None
    if isinstance(order, Grouped):
        return plan, order.colours.astype(np.int64)
    if not isinstance(order, Sweep) or order.drawn:
        raise ValueError(
            "log_prob needs to know the order of the updates, which a trajectory does not show; "
            "use Asynchronous('sequential') or a list of indices, Blocks, or Synchronous"
        )
    sites = plan.rules.sites(state.shape[1])
    visits = np.arange(len(sites)) if isinstance(order.order, str) else np.array(order.order)
    if len(np.unique(visits)) < len(visits):
        raise ValueError(
            "the order visits a neuron twice in a step, and a trajectory shows only its last "
            "activity; list each at most once"
        )
    turns = np.full(len(sites), -1)
    turns[visits] = np.arange(len(visits))
    return plan.replace(terms=terms), turns[sites.of_neurons]


def _fields(plan: Plan, path: Tensor, turns: np.ndarray | None) -> Tensor:
    """The field that each neuron met when its turn came, `(steps, B, N)`, without the inputs."""
    old, new = path[:-1], path[1:]
    parts = [_field(term, _lagged(old, term.lags)) for term in plan.past]
    if turns is None:
        parts += [_field(term, old) for term in plan.terms]
    else:
        placed, count = to_device(torch.from_numpy(turns), path.device), int(turns.max()) + 1
        parts += [_field_in_turns(term, old, new, placed, count) for term in plan.terms]
    field = sum(parts[1:], parts[0])
    return field if plan.drive is None else field + plan.drive


def _field(term: Term, states: Tensor) -> Tensor:
    if term.module is not None:  # a user's field gets the batches that a run gives it
        return torch.stack([term.field(state) for state in states])
    return term.field(states.flatten(0, 1)).reshape(states.shape)


def _field_in_turns(term: Term, old: Tensor, new: Tensor, turns: Tensor, count: int) -> Tensor:
    field = _field(term, old)
    earlier = _from_earlier_turns(term, turns, old[0]) if count > MOST_TURNS_APART else None
    if earlier is not None:
        return field + _field(earlier, new - old)
    for turn in range(1, count):
        field = _field(term, new.where(turns < turn, old)).where(turns == turn, field)
    return field


def _from_earlier_turns(term: Any, turns: Tensor, like: Tensor) -> Term | None:
    """The weights that reach each neuron from those that move before it, if the term is linear."""
    term = term.lowered()
    if isinstance(term, SparseTerm):
        return term._with(values=term.values * (turns[term.columns] < turns[term.rows]))
    batched = isinstance(term, BatchedTerm)
    if not (batched or term.kind == "layered" or hasattr(term, "rows_of")):
        return None
    check.dense_size(len(turns), "Use Synchronous or Blocks.", term.count if batched else 1)
    if term.kind == "layered":
        rows = term.product(torch.eye(len(turns), dtype=like.dtype, device=like.device)).T
    else:
        rows = (term.stack if batched else term).rows_of(slice(None))
    lower: Term = DenseTerm(rows * (turns < turns[:, None]))
    lower = BatchedTerm(lower, term.repeats) if batched else lower
    return lower._with(scale=term.scale, divisor=term.divisor)


def _lagged(signal: Tensor, lags: Lags) -> Tensor:
    """What a term with these `lags` reads in each step, after silence."""
    for kind, amount in lags:
        if kind == "delayed":
            silence = torch.zeros_like(signal[: int(amount)])
            signal = torch.cat([silence, signal[: -int(amount)]])
        else:
            traces = [torch.zeros_like(signal[0])]
            for state in signal[:-1]:
                traces.append(traces[-1].lerp(state, 1 / amount))
            signal = torch.stack(traces)
    return signal
