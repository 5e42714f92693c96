"""Prepares a batch for the step kernel."""

from functools import partial, reduce
from typing import Any

import numpy as np
from torch import Tensor

from ...._support.tensors import as_array
from ....run.loop import Span
from ....run.plan import Plan
from ....run.stopping import RESTING, RUNNING
from ....run.update_orders import Grouped
from ... import table
from ...orders import MOST_STEPS
from ..support.arrays import aligned_copy, aligned_zeros
from ..support.host import HostEngine, Steps, clamp_of
from ..support.pool import LONG, run_in_threads
from ..support.sums import SumRequirements
from ..support.tiles import SamplesInLanes
from ..visits.packed_weights import Pair
from . import kernel
from .packed_weights import Given, Rows
from .packing import with_own_scratch
from .strips import NeuronsInLanes
from .updates import POTENTIAL, SIMULTANEOUS, update_rule_of

# From this many links on, all threads share the field of a single sample.
LEAST_FOR_THREADS = 1 << 17


class _StepEngine(HostEngine):
    def _set_up(
        self, cue: Tensor, layout: Any, operators: list[Any], edges: np.ndarray, visits: np.ndarray
    ) -> None:
        plan, values = self.plan, as_array(cue)
        self._layout, self._operators, self._scratches = layout, operators, list[Any]()
        self._update_rule = update_rule_of(plan, values.dtype)
        self._state: Tensor | None = None
        self.start(cue, values.dtype)
        if self._update_rule.form == POTENTIAL:
            potential = plan.first_potential(cue)
            state = layout.placed(as_array(self._activity(potential, cue)))
            earlier = layout.placed(as_array(potential))
        else:
            state = layout.placed(values)
            unused = self._update_rule.form != SIMULTANEOUS and plan.rules.discrete
            earlier = state if unused else aligned_copy(state)
        counts = self._status, self._steps, edges, visits
        self._batch = kernel.Batch(state, earlier, *counts, plan.integrates, float(plan.tol))
        clamp, sample_betas = clamp_of(plan, cue.shape[1]), plan.temperatures.sample_betas(len(cue))
        self._tiles = layout.tiles(clamp, self.sample_keys(), sample_betas)
        self._work = len(cue) * (64 * cue.shape[1] + plan.work(cue.shape[1]))

    def _activity(self, potential: Tensor, cue: Tensor) -> Tensor:
        """A state that goes on from a carry is already the activity of its potential."""
        activity, carry = self.plan.neurons(potential), self.plan.carry
        activity = activity if carry is None else cue.where(cue == carry.state, activity)
        return activity if self.plan.clamp is None else cue.where(self.plan.clamp, activity)

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        if self._state is None:
            self._state = self.sent(self._layout.unplaced(self._batch.state))
        return self._state

    def snapshot(self) -> Tensor:
        return self.sent(self._layout.unplaced(self._batch.state))

    @property
    def previous(self) -> Tensor:
        if self._update_rule.form != SIMULTANEOUS or not self.plan.rules.discrete:
            return self.state
        return self.sent(self._layout.unplaced(self._batch.earlier))

    def carried(self) -> dict[str, Tensor]:
        if self._update_rule.form != POTENTIAL:
            return {}
        return {"potential": self.sent(self._layout.unplaced(self._batch.earlier))}

    def arranged(self, drives: np.ndarray) -> np.ndarray:
        return self._layout.drives(drives)

    def stride(self, unchecked: int) -> int:
        # Below `LONG` the calling thread can help with the work, and still notice Ctrl-C soon.
        return max(1, min(MOST_STEPS, (LONG - 1) // self._work))

    def verify(self) -> None:
        if self.plan.integrates:  # every state that may stop has been checked by its own field
            return
        if self._update_rule.form == SIMULTANEOUS and not self.plan.rules.discrete:
            self._status[self._status == RESTING] = RUNNING
        super().verify()

    def run(self, steps: Steps, span: Span) -> None:
        state, self._state = self._batch.state, None

        def task(*control: Any) -> None:
            try:
                operator, fields = self._scratches.pop()
            except IndexError:
                operator = reduce(Pair, map(with_own_scratch, self._operators))
                fields = aligned_zeros(state.shape[1:], state.dtype)
            kernel.advance(
                operator, self._update_rule, self._batch, self._tiles, steps, fields, *control
            )
            self._scratches.append((operator, fields))

        run_in_threads(task, len(state), self._work * max(1, len(steps.betas)))


class TileEngine(_StepEngine):
    """A sample in each lane."""

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, needs = plan, SumRequirements(plan, as_array(cue))
        terms = [term.lowered() for term in plan.terms]
        operators = [table.packer("tiles", term)(term, needs) for term in terms]
        edges = np.array([0, needs.size])
        self._set_up(cue, SamplesInLanes(*cue.shape), operators, edges, edges[:0])


def start_strips(plan: Plan, cue: Tensor) -> "StripEngine | str":
    needs, update_order = SumRequirements(plan, as_array(cue)), plan.update_order
    layout = NeuronsInLanes(
        needs.size, update_order.colours if isinstance(update_order, Grouped) else None
    )
    few, operators = not table.suits_a_batch(plan, cue), []
    for term in (term.lowered() for term in plan.terms):
        operators.append(table.packer("strips", term)(term, needs, layout, few))
        if isinstance(operators[-1], str):
            return operators[-1]
    return StripEngine(plan, cue, layout, operators)


class StripEngine(_StepEngine):
    """A neuron in each lane, and one sample at a time."""

    def __init__(
        self, plan: Plan, cue: Tensor, layout: NeuronsInLanes, operators: list[Any]
    ) -> None:
        self.plan = plan
        self._set_up(cue, layout, operators, layout.edges, layout.visits)
        self._shared = None
        if len(cue) == 1 and self._update_rule.form == SIMULTANEOUS:
            for place, operator in enumerate(operators):
                if isinstance(operator, Rows) and len(operator.values) >= LEAST_FOR_THREADS:
                    operators[place] = Given(
                        aligned_zeros((layout.width,), self._batch.state.dtype)
                    )
                    self._shared = operator, self._batch.state[0], operators[place].fields
                    break

    def stride(self, unchecked: int) -> int:
        return 1 if self._shared else super().stride(unchecked)

    def run(self, steps: Steps, span: Span) -> None:
        if self._shared:
            run_in_threads(
                partial(kernel.fill_together, *self._shared), len(self._batch.visits), LONG - 1
            )
        super().run(steps, span)
