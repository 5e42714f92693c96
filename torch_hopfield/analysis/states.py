"""What a state is, and how firmly a pattern is held."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .._support.subclassing import hook
from ..couplings import Hebbian
from ..couplings.batch import require_single
from ..hints import ArrayLike
from ..memories import Memory
from ..memories.attractor import AttractorMemory
from ..network import HopfieldNetwork
from ..neurons import Quantized

LARGEST_MIXTURE = 9


class Kind(IntEnum):
    """What a final state is. `OTHER` covers spin-glass states."""

    PATTERN = 0
    REVERSED = 1
    MIXTURE = 2
    OTHER = 3


class Classification(NamedTuple):
    """What `classify` gives.

    Attributes:
        kind: A `Kind` for each state, `(...)`.
        members: `(..., P)`: ±1 for the patterns that make up the state, and 0 for the rest.
        overlaps: The cosine with every pattern, `(..., P)`.
    """

    kind: Tensor
    members: Tensor
    overlaps: Tensor

    def shares(self) -> dict[str, float]:
        """The share of each kind among the states."""
        return {kind.name.lower(): float((self.kind == kind).float().mean()) for kind in Kind}


@torch.no_grad()
def classify(
    states: ArrayLike, patterns: ArrayLike, *, min_overlap: float = 0.95
) -> Classification:
    """Sort states into patterns, reversed patterns, mixtures `sgn(±ξ¹ ± ξ² ± ξ³ …)` and the rest.

    Args:
        states: `(..., *shape)`.
        patterns: `(P, *shape)` around zero, such as ±1, or a memory of any alphabet.
        min_overlap: The cosine that a state must reach. Odd mixtures of up to nine are tried.

    Examples:
        >>> patterns = hop.patterns.random(3, 500)
        >>> states = torch.stack([-patterns[1], patterns.sum(0).sign()])
        >>> [hop.analysis.Kind(int(k)).name for k in hop.analysis.classify(states, patterns).kind]
        ['REVERSED', 'MIXTURE']
    """
    min_overlap = check.number("min_overlap", min_overlap, 0, 1) - 1e-6
    if isinstance(patterns, Memory):
        flat = hook(patterns, "centred", hook(patterns, "as_states", states)).float()
        rows = _rows(hook(patterns, "centred", patterns.patterns))
    else:
        stored = check.activities("patterns", patterns, (-1, 1))
        states = check.booleans_as_levels("states", states, (-1, 1))
        rows, given = _rows(stored), check.floats("states", states, stored.device)
        flat = given.reshape(*check.ends_with("states", given, stored.shape[1:]), rows.shape[1])
        flat = flat.float()
    overlaps = F.normalize(flat, dim=-1) @ F.normalize(rows, dim=-1).T
    ranks = overlaps.abs().argsort(dim=-1, descending=True).argsort(-1)
    members = torch.zeros_like(overlaps)
    kind = torch.full_like(ranks[..., 0], Kind.OTHER)
    for count in reversed(range(1, min(len(rows), LARGEST_MIXTURE) + 1, 2)):
        signs = overlaps.sign() * (ranks < count)
        ideal = signs @ rows if count == 1 else (signs @ rows).sign()
        fits = F.cosine_similarity(flat, ideal, dim=-1) >= min_overlap
        single = torch.where(signs.sum(-1) > 0, Kind.PATTERN, Kind.REVERSED)
        kind = torch.where(fits, single if count == 1 else Kind.MIXTURE, kind)
        members = torch.where(fits[..., None], signs, members)
    return Classification(kind, members.long(), overlaps)


def crosstalk(patterns: ArrayLike) -> Tensor:
    """`C_i^ν = (1/N) Σ_{j≠i} Σ_{μ≠ν} ξ_i^ν ξ_i^μ ξ_j^μ ξ_j^ν` for ±1 patterns, in their shape.

    The Hebb rule keeps an entry if C is above `−(N − 1)/N`. For random patterns its variance is
    about p/N.

    Examples:
        >>> hop.analysis.crosstalk([[1, 1, 1, 1], [1, 1, 1, -1]])[0]
        tensor([ 0.2500,  0.2500,  0.2500, -0.7500])
    """
    spins = check.activities("patterns", patterns, (-1, 1))
    rows = _rows(spins)
    check.alphabet("patterns", rows, (-1, 1), "convert them with hop.patterns.binarize")
    return (rows * Hebbian(rows).field(rows) - (1 - 1 / rows.shape[1])).reshape(spins.shape)


def stability_margins(
    model: HopfieldNetwork | AttractorMemory, states: ArrayLike | None = None
) -> Tensor:
    """How far each neuron's field is from moving it, in the shape of `states`; `s_i h_i` for ±1.

    Args:
        model: A network or a memory with binary or quantized neurons.
        states: By default the patterns of a memory.

    Examples:
        >>> hop.analysis.stability_margins(hop.AssociativeMemory(4).store([1, 1, -1, 1]))
        tensor([[0.7500, 0.7500, 0.7500, 0.7500]])
    """
    neurons = network_of(model).neurons
    if not isinstance(neurons, Quantized):
        raise ValueError(f"margins need Binary or Quantized neurons, got {neurons}")
    if states is None and not isinstance(model, AttractorMemory):
        raise ValueError("a network stores no patterns; pass the states to examine")
    states = check.floats("states", model.patterns if states is None else states)
    flat = hook(model, "as_states", states) if isinstance(model, AttractorMemory) else states
    field = hook(network_of(model), "deciding_field", flat).reshape(states.shape)
    check.alphabet("states", states, neurons.levels, "margins are defined on the neurons' levels")
    level = torch.bucketize(states.contiguous(), states.new_tensor(neurons.levels))
    edges = field.new_tensor([-math.inf, *neurons.thresholds, math.inf])
    return torch.minimum(field - edges[level], edges[level + 1] - field)


def network_of(model: Any) -> HopfieldNetwork:
    network = model.network if isinstance(model, AttractorMemory) else model
    check.instance("the model", network, HopfieldNetwork, "hop.HopfieldNetwork(couplings)")
    require_single(network.couplings, "hop.analysis")
    if isinstance(model, Memory):
        require_patterns(model)
    return network


def require_patterns(memory: Memory) -> None:
    if len(memory) == 0:
        raise ValueError(
            "the memory is empty, so there is nothing to measure; call store(patterns)"
        )


def _rows(patterns: Tensor) -> Tensor:
    if patterns.ndim < 2 or patterns.numel() == 0:
        raise ValueError(
            f"patterns must have shape (P, ...) and not be empty, got {tuple(patterns.shape)}"
        )
    return patterns.flatten(1).float()
