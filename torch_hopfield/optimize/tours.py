"""The travelling salesman, with a neuron for each pair of a stop and a city."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.tensors import as_array
from ..couplings import Couplings
from ..dynamics import Synchronous
from ..hints import ArrayLike
from ..network import HopfieldNetwork
from ..neurons import Neurons
from .annealing import require_within_limit
from .rerouting import completed, nearest_neighbour_tours, shortened, tour_lengths
from .scale import largest
from .solution import Solution, best_of

# Self-excitation, in units of the distance to a near city. A weak one finds short tours, but may
# end in a blend of two. So the restarts span this range, and at the end it is doubled until every
# restart has settled on one tour.
EXCITATIONS = (0.7, 2.5)
COLD = 0.08
DOUBLINGS, STEPS_PER_DOUBLING = 12, 25

# Undamped synchronous updates oscillate. The noise chooses the tour's start and direction.
DAMPING, NOISE, NORMALISATIONS = 0.6, 0.01, 3

GREEDY_STARTS = 16


class Legs(Couplings):
    """A city inhibits the others at both adjacent stops by their distance, and excites itself."""

    def __init__(self, distances: Tensor, excitation: Tensor) -> None:
        super().__init__(distances.numel())
        self.distances, self.excitation = distances, excitation[:, None]

    def field(self, state: Tensor) -> Tensor:
        stops = state.unflatten(-1, self.distances.shape)
        legs = stops.roll(-1, -2) @ self.distances.T + stops.roll(1, -2) @ self.distances
        return self.excitation * state - legs.flatten(-2)


class DoublyNormalised(Neurons):
    """Mean-field neurons `exp(h / T)` in a square whose rows and columns each sum to one.

    Each city's normaliser is kept from step to step as a price, so a few rounds keep up with it.
    """

    elementwise = False

    def __init__(self, side: int) -> None:
        super().__init__()
        self.side = side
        self.prices: Tensor | float = 0.0

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor:
        field = field if noise is None else field.add(noise, alpha=NOISE * temperature)
        logits = (field.unflatten(-1, (self.side, self.side)) - self.prices) / temperature
        # The floor keeps every column's sum positive, and all numbers out of the slow denormals.
        shares = (logits - logits.amax(-1, keepdim=True)).clamp(min=-25).exp()
        cities = torch.ones_like(shares[:, :1])
        for _ in range(NORMALISATIONS):
            stops = 1 / (cities @ shares.mT)
            cities = 1 / (stops @ shares)
        self.prices = self.prices - temperature * cities.log()
        return torch.lerp((shares * stops.mT * cities).flatten(-2), state, DAMPING)


@torch.no_grad()
def traveling_salesman(
    distances: ArrayLike,
    *,
    restarts: int = 32,
    steps: int = 1000,
    polish: bool = True,
    generator: torch.Generator | None = None,
) -> Solution:
    """A short round trip, by annealed mean-field neurons. A step costs O(n³) for each restart.

    The solution lists the cities in order, from city 0, and the objective is the tour's length.

    Args:
        distances: `(n, n)`, from the row's city to the column's. It need not be symmetric.
            Infinity forbids a leg; `valid` is False if no tour without one was found.
        restarts: The number of runs, which go as one batch.
        steps: The length of the annealing schedule.
        polish: Finish the network's tours, and the best nearest-neighbour tours, by a local descent
            (2-opt and Or-opt). That part is no network.
        generator: The source of randomness.

    Examples:
        >>> corners = torch.tensor([[0.0, 0], [1, 1], [0, 1], [1, 0]])
        >>> hop.optimize.traveling_salesman(torch.cdist(corners, corners)).objective
        4.0
    """
    given = check.doubles("distances", distances, finite=False)
    lengths = _penalised(given)
    count, steps = check.square("distances", lengths.shape), check.integer("steps", steps, 1)
    if (lengths < 0).any():
        raise ValueError(f"distances must not be negative, got {lengths.min():g}; add a constant")
    require_within_limit(restarts, 8 * count**2)
    lengths, cities = lengths.clone().fill_diagonal_(0), torch.arange(count, device=lengths.device)
    scaled = _in_units_of_a_leg(lengths)
    centred = scaled - scaled.mean(0) - scaled.mean(1, keepdim=True) + scaled.mean()
    # The temperature at which the uniform state first gives way to a wave along the tour.
    critical = float(torch.linalg.eigvalsh(-centred - centred.T)[-1]) / count
    excitation = scaled.new_tensor(np.geomspace(*EXCITATIONS, restarts + 2)[1:-1])
    temperatures = np.geomspace(max(0.6 * critical, 0.5), COLD, steps).tolist()
    neurons, state = DoublyNormalised(count), scaled.new_full((restarts, count**2), 1 / count)
    for _ in range(DOUBLINGS):
        dynamics = Synchronous(temperature=temperatures)
        network = HopfieldNetwork(Legs(scaled, excitation), neurons, dynamics)
        state = network.run(state, generator=generator).state
        tours = state.view(restarts, count, count).argmax(-1)
        valid = (tours.sort(-1).values == cities).all(-1)
        if valid.all():
            break
        excitation, temperatures = 2 * excitation, [COLD] * STEPS_PER_DOUBLING
    if polish:
        polished = _polished(as_array(lengths), as_array(tours))
        tours = torch.as_tensor(polished, device="cpu").to(tours)
    totals = given.clone().fill_diagonal_(0)[tours, tours.roll(-1, -1)].sum(-1)
    best = best_of(tours, totals, (tours.sort(-1).values == cities).all(-1) & totals.isfinite())
    return best._replace(solution=best.solution.roll(-int(best.solution.argmin())))


def _penalised(lengths: Tensor) -> Tensor:
    """The lengths, with each forbidden leg longer than any whole tour that avoids them."""
    if (lengths.isnan() | (lengths == -math.inf)).any():
        raise ValueError("distances hold NaN or −infinity; write +infinity for a forbidden leg")
    allowed = lengths.isfinite()
    return torch.where(
        allowed, lengths, 2 * math.isqrt(lengths.numel()) * largest(lengths[allowed])
    )


def _polished(lengths: np.ndarray, stops: np.ndarray) -> np.ndarray:
    greedy = nearest_neighbour_tours(lengths)
    greedy = greedy[tour_lengths(lengths, greedy).argsort()[:GREEDY_STARTS]]
    starts = np.stack([*map(completed, stops), *greedy])
    # Tours of one length are nearly always one tour, from another city or the other way round.
    distinct = np.unique(tour_lengths(lengths, starts), return_index=True)[1]
    return np.stack([shortened(lengths, tour) for tour in starts[distinct]])


def _in_units_of_a_leg(lengths: Tensor) -> Tensor:
    """The lengths, shifted by a constant and divided by a typical leg. Tours keep their ranks."""
    apart = lengths.clone().fill_diagonal_(math.inf)
    if len(lengths) < 3:
        return torch.zeros_like(lengths, dtype=torch.float32)
    apart = (apart - apart.min()) / largest(lengths)
    nearest = apart.masked_fill(apart == 0, math.inf).topk(2, largest=False).values
    leg = nearest[nearest.isfinite()].mean().nan_to_num(1.0)
    # A leg far beyond a whole tour's length is as good as forbidden, and would swamp the others.
    return (apart / leg).clamp(max=4 * len(lengths)).fill_diagonal_(0).float()
