from typing import Any

import torch
from torch import Tensor

from .. import rules
from .._support import checks as check
from .._support.registration import Device
from .._support.tracing import has_values
from ..couplings import Couplings, Dense, FastNeurons
from ..dynamics import Continuous, Dynamics
from ..hints import ArrayLike
from ..network import HopfieldNetwork
from ..neurons import Graded
from ..potentials import Inhibition
from .attractor import AttractorMemory

GAIN = 0.3
FREE_ACTIVITY_PER_CATEGORY = 0.2
DURATION = 30.0


class ExcitatoryInhibitoryMemory(AttractorMemory):
    """Hopfield's memory of records, with excitatory synapses and one fast inhibitory unit.

    Threshold-linear neurons follow the field `0.3 (WV − max(ΣV − categories / 5, 0))`, with W from
    the clipped rule. Records are flat, `(categories * values,)`, with one 1 in each category; in a
    clue an unknown category is all zeros. Calling the memory gives the most active value of each
    category, and `run` the activities themselves.

    Args:
        categories: The number of properties in a record.
        values: The number of values that each can take.
        dynamics: By default Euler steps short enough for the inhibition, for 30 time constants.

    Examples:
        >>> records = torch.eye(3)[torch.tensor([[0, 1, 2], [2, 0, 1]])].flatten(1)
        >>> memory = hop.ExcitatoryInhibitoryMemory(3, 3).store(records)
        >>> memory([1, 0, 0, 0, 0, 0, 0, 0, 0])
        tensor([1., 0., 0., 0., 1., 0., 0., 0., 1.])
    """

    _hop_rests_in_patterns = False

    def __init__(
        self,
        categories: int,
        values: int,
        *,
        dynamics: Dynamics | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        categories = check.integer("categories", categories, 2)
        values = check.integer("values", values, 2)
        check.dense_size(categories * values, "Use fewer categories or values.")
        super().__init__(categories * values, (0.0, 1.0), device=device, dtype=dtype)
        self.categories, self.values = categories, values
        if dynamics is None:
            dt = min(0.1, 1 / categories, 20 / self.size)
            dynamics = Continuous(dt=dt, tol=1e-3, max_steps=round(DURATION / dt))
        self._connect(Graded("relu"), dynamics)

    def forward(
        self,
        cue: ArrayLike,
        known: ArrayLike | None = None,
        *,
        external: ArrayLike | None = None,
        clamp: ArrayLike | None = None,
    ) -> Tensor:
        """The record that each clue `(..., categories * values)` completes to."""
        return self._read_out(super().forward(cue, known, external=external, clamp=clamp))

    def _hop_shown(self) -> dict[str, Any]:
        return {"categories": self.categories, "values": self.values}

    def _configuration(self) -> str:
        return f"ExcitatoryInhibitoryMemory({self.categories}, {self.values})"

    def _hop_recall(self, cue: Any, generator: torch.Generator | None) -> Tensor:
        return self._read_out(super()._hop_recall(cue, generator))

    def _hop_neutral(self) -> float:
        return 0.0

    def _read_out(self, activity: Tensor) -> Tensor:
        table = activity.detach().unflatten(-1, (self.categories, self.values))
        peak, winner = table.max(-1, keepdim=True)
        record = torch.zeros_like(table).scatter(-1, winner, (peak > 0).to(table.dtype))
        # The choice has no slope, so the gradient passes straight to the activities.
        return record.flatten(-2) + (activity - activity.detach())

    def centred(self, values: Tensor) -> Tensor:
        return values

    def _check_patterns(self, patterns: Tensor) -> None:
        remedy = "encode records as torch.eye(values)[choices].flatten(-2)"
        check.alphabet("records", patterns, self.alphabet, remedy)
        counts = patterns.unflatten(-1, (self.categories, self.values)).sum(-1)
        if has_values(counts) and (counts != 1).any():
            record, category = (counts != 1).nonzero()[0].tolist()
            raise ValueError(
                f"records must be one-hot, but record {record} has {counts[record, category]:g} "
                f"active values in category {category}; {remedy}"
            )

    def _learn(self, patterns: Tensor) -> tuple[Couplings, None]:
        free = patterns.new_tensor(FREE_ACTIVITY_PER_CATEGORY * self.categories)
        inhibition = FastNeurons(patterns.new_ones(1, self.size), Inhibition(threshold=free))
        return GAIN * (Dense(rules.clipped(patterns[:, None])) + inhibition), None

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> None:
        return None
