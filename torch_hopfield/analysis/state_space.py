"""Every state of a small network, and the exact chances of moving between them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.subclassing import hook
from ..dynamics import Asynchronous, Synchronous
from ..hints import ArrayLike
from ..memories.attractor import AttractorMemory
from ..network import HopfieldNetwork
from ..theory._numerics import ordered_times
from .states import network_of

MAX_STATES = 1 << 20
MAX_TABLE_ENTRIES = 1 << 26
MAX_BASIN_STEPS = 10_000

Operator = Callable[[Tensor], Tensor]


class StateSpace:
    """The S states of a network of discrete neurons, up to 2²⁰ of them.

    States are numbered as by `itertools.product(levels from high to low, repeat=N)`. Distributions
    are vectors `(S,)` in double precision. Results are cached, so build a new space after the
    weights change. No table may have more than 2²⁶ entries.

    Args:
        model: A network or a memory.

    Examples:
        >>> space = hop.analysis.StateSpace(hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]])))
        >>> space.states[space.local_minima]
        tensor([[ 1., -1.],
                [-1.,  1.]])
        >>> space.basins()[0]
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    def __init__(self, model: HopfieldNetwork | AttractorMemory) -> None:
        self.network = network_of(model)
        levels, size = self.network.neurons.levels, self.network.size
        if not levels:
            raise ValueError(
                f"a state space needs neurons with one set of levels, got {self.network.neurons}; "
                "use hop.Binary() or hop.Quantized(levels)"
            )
        if not hook(self.network.couplings, "instant"):
            raise ValueError(
                "a state space needs moves that depend on the state alone, but these couplings are "
                "delayed or filtered; follow runs with record=True"
            )
        if len(levels) > 2 and not self.network.couplings.linear:
            raise ValueError(
                "a state space takes each move from one field, which FastNeurons give for two "
                "levels only; use hop.Binary(), or linear couplings"
            )
        if size * math.log2(len(levels)) > math.log2(MAX_STATES) + 1e-9:
            raise ValueError(
                f"{size} neurons have {len(levels)}^{size} states; the limit is {MAX_STATES}. Use "
                "fewer neurons, or sample with basin_curve"
            )
        device, dtype = check.placement(self.network)
        self._levels = torch.tensor(levels[::-1], device=device, dtype=check.working_dtype(dtype))
        self._numbers = torch.arange(len(levels) ** size, device=device)
        self._strides = len(levels) ** torch.arange(size - 1, -1, -1, device=device)
        self._digits = self._numbers[:, None] // self._strides % len(levels)

    def __len__(self) -> int:
        return len(self._numbers)

    @cached_property
    def states(self) -> Tensor:
        """`(S, N)`."""
        return self._levels[self._digits]

    @cached_property
    def energies(self) -> Tensor:
        """`(S,)`."""
        with torch.no_grad():
            return torch.cat([self.network.energy(part) for part in self.states.split(1 << 14)])

    @cached_property
    def neighbours(self) -> Tensor:
        """The states that differ in one neuron, `(S, N · (levels − 1))`, by neuron."""
        count = len(self._levels)
        others = (
            self._digits[..., None] + torch.arange(1, count, device=self._digits.device)
        ) % count
        jumps = (others - self._digits[..., None]) * self._strides[:, None]
        return self._numbers[:, None] + jumps.flatten(1)

    @cached_property
    def local_minima(self) -> Tensor:
        """The numbers of the states that have no neighbour of lower energy."""
        rounding = 8 * torch.finfo(self.energies.dtype).eps * self.energies.abs().max()
        lowest = self.energies[self.neighbours].amin(1)
        return (lowest >= self.energies - rounding).nonzero()[:, 0]

    @cached_property
    def fixed_points(self) -> Tensor:
        """The numbers of the states in which no neuron moves at zero temperature."""
        parts = [self.network.is_fixed_point(part) for part in self.states.split(1 << 14)]
        return torch.cat(parts).nonzero()[:, 0]

    def index(self, states: ArrayLike) -> Tensor:
        """The number of each state, from `(..., N)` to `(...)`."""
        states = check.floats("states", states, self._levels.device).to(self._levels.dtype)
        check.ends_with("states", states, (self.network.size,))
        check.alphabet("states", states, self._levels.tolist(), "pass states of this network")
        return ((states[..., None] < self._levels).sum(-1) * self._strides).sum(-1)

    def boltzmann(self, temperature: float) -> Tensor:
        """The distribution `exp(−E/T) / Z`, with T in the network's `temperature_unit`."""
        effective = check.positive("temperature", temperature) * self.network.temperature_unit
        return ((self.energies.min() - self.energies.double()) / effective).softmax(0)

    def moves(self, temperature: float = 0.0) -> Tensor:
        """`(S, N, levels)`: the chance that an update gives a neuron each level, high to low."""
        temperature, network = check.number("temperature", temperature, 0), self.network
        _require_within_limit(self._digits.numel() * len(self._levels), "the table of moves")
        with torch.no_grad():
            field = torch.cat(
                [hook(network, "deciding_field", part) for part in self.states.split(1 << 14)]
            )
        if temperature > 0:
            levels = self._levels.double()
            gains = field[..., None] * levels - network.neurons.energy(levels)
            return (
                (gains - gains.amax(-1, True)) / (temperature * network.temperature_unit)
            ).softmax(-1)
        draws = (torch.full_like(field, draw) for draw in (0.25, 0.75))
        heads, tails = (network.neurons.update(field, self.states, 0.0, draw) for draw in draws)
        return (
            (heads[..., None] == self._levels).double() + (tails[..., None] == self._levels)
        ) / 2

    def evolve(self, start: ArrayLike) -> Tensor:
        """The exact distribution before and after each step of the network's own dynamics.

        `start` is a state `(N,)` or a distribution `(S,)`; the result is `(max_steps + 1, S)`.
        """
        _require_within_limit(len(self) * (self.network.dynamics.max_steps + 1), "the result")
        found, step, effective = [self._distribution(start)], None, None
        for temperature in self.network.dynamics.temperatures():
            if step is None or temperature != effective:
                step, effective = self._step(self.moves(temperature), backward=False), temperature
            found.append(step(found[-1]))
        return torch.stack(found)[..., 0]

    def master_equation(
        self, start: ArrayLike, times: ArrayLike, *, temperature: float | None = None
    ) -> Tensor:
        """Solve `dP/dt = gain − loss`, with each neuron updated at Poisson times of unit rate.

        The result is `(len(times), S)`. The temperature is by default the last of the dynamics.
        `Asynchronous("poisson")` makes exactly N picks in a unit of time; `evolve` follows that.
        """
        marks = ordered_times(times)
        _require_within_limit(len(self) * len(marks), "the result")
        effective = (
            hook(self.network.dynamics, "final_temperature") if temperature is None else temperature
        )
        pick, chances = self._pick(self.moves(effective), backward=False), self._distribution(start)
        means = self.network.size * chances.new_tensor(marks)
        found = chances.new_zeros(len(marks), len(self))
        # The number of picks by a given time is Poisson distributed. This bound covers its tail.
        for picks in range(math.ceil(means[-1] + 9 * means[-1].sqrt() + 20)):
            weights = (torch.xlogy(picks, means) - means - math.lgamma(picks + 1)).exp()
            found.addr_(weights, chances[:, 0])
            chances = pick(chances)
        return found

    def basins(self) -> Tensor:
        """`(S, F)`: the chance that a zero-temperature run ends in each of `fixed_points`.

        What a row lacks of one is the chance of cycling for ever. For the "random" order, neurons
        are picked with replacement.
        """
        _require_within_limit(len(self) * len(self.fixed_points), "the table of basins")
        step = self._step(self.moves(), backward=True)
        chances = (self._numbers[:, None] == self.fixed_points).double()
        for _ in range(MAX_BASIN_STEPS):
            chances, previous = step(chances), chances
            if not ((chances - previous).abs() > 1e-13).any():
                return chances
        raise ValueError(f"runs still wander after {MAX_BASIN_STEPS} steps; follow one with evolve")

    def _distribution(self, start: Any) -> Tensor:
        given = check.doubles("start", start).to(self._levels.device)
        if given.shape == (self.network.size,):
            return (self._numbers == self.index(given)).double()[:, None]
        if given.shape != (len(self),) or given.min() < 0 or abs(given.sum() - 1) > 1e-4:
            raise ValueError(
                f"start must be a state ({self.network.size},), or a distribution ({len(self)},) "
                f"that sums to one; got shape {tuple(given.shape)}"
            )
        return given[:, None]

    def _visit(self, moves: Tensor, neuron: int, backward: bool) -> Operator:
        """One neuron's update on distributions `(S, K)`, or backward on functions of the state."""
        shape = len(self._levels) ** neuron, len(self._levels), -1
        table = moves[:, neuron].unflatten(0, shape).permute(1, 3, 0, 2)[..., None].contiguous()
        table = table.transpose(0, 1) if backward else table

        def apply(values: Tensor) -> Tensor:
            sources = values.unflatten(0, shape).unbind(1)
            parts = [row * source for row, source in zip(table, sources, strict=True)]
            return sum(parts[1:], parts[0]).transpose(0, 1).reshape(values.shape)

        return apply

    def _pick(self, moves: Tensor, backward: bool) -> Operator:
        visits = [self._visit(moves, neuron, backward) for neuron in range(self.network.size)]
        return lambda values: sum((v(values) for v in visits[1:]), visits[0](values)) / len(visits)

    def _step(self, moves: Tensor, backward: bool) -> Operator:
        dynamics, size = self.network.dynamics, self.network.size
        if type(dynamics) is Synchronous:
            return self._parallel(moves, backward)
        if type(dynamics) is not Asynchronous:
            raise ValueError(f"exact chances need Asynchronous or Synchronous, got {dynamics}")
        if dynamics.order == "random" and not backward:
            return self._shuffled(moves)
        if dynamics.order in ("random", "poisson"):
            operators = [self._pick(moves, backward)] * size
        else:
            order = range(size) if isinstance(dynamics.order, str) else dynamics.order
            visits = {neuron: self._visit(moves, neuron, backward) for neuron in set(order)}
            operators = [visits[neuron] for neuron in (reversed(order) if backward else order)]

        def apply(values: Tensor) -> Tensor:
            for operator in operators:
                values = operator(values)
            return values

        return apply

    def _shuffled(self, moves: Tensor) -> Operator:
        """The mean over all permutations, built up through the sets of neurons visited so far."""
        size = self.network.size
        _require_within_limit(len(self) << size, "averaging over the 'random' order")
        visits = [self._visit(moves, neuron, backward=False) for neuron in range(size)]
        sets = torch.arange(1 << size, device=moves.device)
        members = sets[:, None] >> torch.arange(size, device=moves.device) & 1

        def apply(values: Tensor) -> Tensor:
            table = torch.cat([values, values.new_zeros(len(self), len(sets) - 1)], 1)
            for count in range(1, size + 1):
                for neuron, visit in enumerate(visits):
                    grown = sets[(members.sum(1) == count) & (members[:, neuron] == 1)]
                    table[:, grown] += visit(table[:, grown - (1 << neuron)]) / count
            return table[:, -1:].clone()

        return apply

    def _parallel(self, moves: Tensor, backward: bool) -> Operator:
        if (moves.amax(-1) == 1).all():
            following = (moves.argmax(-1) * self._strides).sum(-1)
            if backward:
                return lambda values: values[following]
            return lambda values: torch.zeros_like(values).index_add(0, following, values)
        _require_within_limit(len(self) ** 2, "the matrix of random synchronous steps")
        matrix = moves[:, 0]
        for chances in moves.unbind(1)[1:]:
            matrix = (matrix[:, :, None] * chances[:, None]).flatten(1)
        return lambda values: (matrix if backward else matrix.T) @ values


def _require_within_limit(entries: int, what: str) -> None:
    if entries > MAX_TABLE_ENTRIES:
        raise ValueError(
            f"{what} would take {entries} entries; the limit is {MAX_TABLE_ENTRIES}. Use fewer "
            "neurons"
        )
