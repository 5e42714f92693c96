"""What `AssociativeMemory` needs to know about each learning rule."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import rules
from .._support import checks as check
from ..couplings import Couplings, Dense, Hebbian
from ..couplings.batch import require_single
from ..network import HopfieldNetwork
from ..neurons import Binary, Neurons, Quantized
from ..rules.one_shot import span, z_scores
from .storkey import StorkeyProgress

# Larger patterns are most of a memory's size, so its couplings share them. Smaller ones are copied,
# because safetensors refuses entries that share memory.
MOST_COPIED = 1 << 23

Alphabet = tuple[float, ...]


class TrainingData(NamedTuple):
    """Flat `patterns` to learn. Those of two-level neurons have become ±1."""

    patterns: Tensor
    alphabet: Alphabet
    site_size: int
    storkey: StorkeyProgress


class RuleRecord(NamedTuple):
    """One learning rule.

    Attributes:
        couplings: Learns them.
        neurons: Makes the default neurons.
        fault: Says what it needs, if it cannot learn patterns of this alphabet.
        bias: For a sparse rule, its threshold. Other rules get the bias that centres the levels.
        forms_matrix: Whether it allocates N × N.
        takes_sites: Whether it learns Potts and spherical patterns.
        capacity: The patterns for each neuron that it keeps however correlated they are.
    """

    couplings: Callable[[TrainingData], Couplings]
    neurons: Callable[[], Neurons] = Binary
    fault: Callable[[Alphabet], str | None] = lambda alphabet: None
    bias: Callable[[TrainingData, Couplings], Tensor] | None = None
    forms_matrix: bool = True
    takes_sites: bool = False
    capacity: int = 0

    @property
    def sparse(self) -> bool:
        return self.bias is not None


def _centred(data: TrainingData) -> tuple[Tensor, int]:
    """Rows with no mean within a Potts site, and the factor by which they are integers."""
    q = data.site_size if data.alphabet else 1
    return (data.patterns if q == 1 else q * data.patterns - 1), q


def _hebb(data: TrainingData) -> Couplings:
    rows, factor = _centred(data)
    shared = rows.numel() > MOST_COPIED
    couplings = Hebbian(rows[:0] if shared else rows, site_size=data.site_size)
    if shared:
        couplings.patterns = rows
    return couplings if factor == 1 else couplings / factor**2


def _projection(data: TrainingData) -> Couplings:
    rows, _ = _centred(data)
    basis = span(rows) * math.sqrt(rows.shape[1] // data.site_size)
    return Hebbian(basis.to(rows.dtype), site_size=data.site_size)


def _dense(learn: Callable[[TrainingData], Tensor]) -> Callable[[TrainingData], Couplings]:
    def couplings(data: TrainingData) -> Couplings:
        (count, size), like = data.patterns.shape, data.patterns
        return Dense.adopting(learn(data) if count else like.new_zeros(size, size))

    return couplings


def _of_patterns(rule: Callable[[Tensor], Tensor]) -> Callable[[TrainingData], Couplings]:
    return _dense(lambda data: rule(data.patterns[:, None]).contiguous())


def _storkey(data: TrainingData) -> Tensor:
    return data.storkey.learn(data.patterns).to(data.patterns.dtype, copy=True)


def _daydreaming(patterns: Tensor) -> Tensor:
    # With one seed the weights depend on the patterns alone, and are the same on every rank.
    return rules.daydreaming(patterns, generator=torch.Generator().manual_seed(0))


def _active(data: TrainingData) -> Tensor:
    return (data.patterns > 0).to(data.patterns.dtype)


def _clipped(data: TrainingData) -> Couplings:
    return Dense((rules.clipped(_active(data)[:, None]) - 1).fill_diagonal_(0))


def _clipped_bias(data: TrainingData, couplings: Couplings) -> Tensor:
    return data.patterns.new_full((couplings.size,), 0.5)


def _covariance(data: TrainingData) -> Couplings:
    return Hebbian(z_scores(_active(data))[0])


def _covariance_bias(data: TrainingData, couplings: Couplings) -> Tensor:
    (low, high), activity = data.alphabet, z_scores(_active(data))[1]
    resting = HopfieldNetwork(couplings).field(data.patterns.new_full((couplings.size,), low))
    return (activity - 0.5) * (high - low) - resting


def _bits() -> Neurons:
    return Binary((0, 1))


def _needs_two_levels(alphabet: Alphabet) -> str | None:
    if len(alphabet) == 2:
        return None
    return f"is for two-level neurons, got levels {alphabet}; use rule='multilevel' or 'projection'"


def _needs_bits(alphabet: Alphabet) -> str | None:
    if alphabet == (0, 1):
        return None
    return f"needs hop.Binary((0, 1)) neurons, got levels {alphabet}"


def _needs_mirrored_levels(alphabet: Alphabet) -> str | None:
    if 0 not in alphabet and alphabet == tuple(-level for level in reversed(alphabet)):
        return None
    return (
        f"needs nonzero levels that are symmetric about 0, got {alphabet}; use e.g. "
        "hop.Quantized([-3, -1, 1, 3]), or rule='projection'"
    )


RULES = {
    "hebb": RuleRecord(_hebb, forms_matrix=False, takes_sites=True),
    "storkey": RuleRecord(_dense(_storkey), fault=_needs_two_levels),
    "projection": RuleRecord(_projection, forms_matrix=False, takes_sites=True, capacity=1),
    "perceptron": RuleRecord(_of_patterns(rules.perceptron), fault=_needs_two_levels, capacity=2),
    "mpf": RuleRecord(_of_patterns(rules.mpf), fault=_needs_two_levels, capacity=2),
    "multilevel": RuleRecord(
        _of_patterns(rules.multilevel), lambda: Quantized([-3, -1, 1, 3]), _needs_mirrored_levels
    ),
    "clipped": RuleRecord(_clipped, _bits, _needs_bits, _clipped_bias),
    "covariance": RuleRecord(
        _covariance, _bits, _needs_two_levels, _covariance_bias, forms_matrix=False
    ),
    "daydreaming": RuleRecord(_of_patterns(_daydreaming), fault=_needs_two_levels),
}


def record_of(rule: str | Callable[[Tensor], Any]) -> RuleRecord:
    if not callable(rule):
        return RULES[check.choice("rule", rule, RULES)]

    def couplings(data: TrainingData) -> Couplings:
        if len(data.patterns) == 0:
            return Hebbian(data.patterns)
        return as_couplings("the rule", rule(data.patterns.clone()), data.patterns, copy=True)

    return RuleRecord(couplings, forms_matrix=False, takes_sites=True)


def as_couplings(source: str, learned: Any, like: Tensor, copy: bool) -> Couplings:
    """The result of a user's rule, as fixed couplings for patterns `like` these.

    The memory moves and freezes them, so it needs a `copy` of any that the user may keep.
    """
    size = like.shape[1]
    if isinstance(learned, Couplings):
        require_single(learned, "AssociativeMemory")
        if learned.size != size:
            raise ValueError(f"{source} must return couplings of size {size}, got {learned.size}")
        return (deepcopy(learned) if copy else learned).to(like).requires_grad_(False)
    weight = check.floats(f"the result of {source}", learned).detach()
    if weight.shape != (size, size):
        raise ValueError(
            f"{source} must return couplings, or weights of shape ({size}, {size}); got "
            f"{tuple(weight.shape)}"
        )
    return Dense.adopting(weight.to(like, copy=copy, memory_format=torch.contiguous_format))


def advice(record: RuleRecord, data: TrainingData) -> str:
    """The remedy to suggest for unstable patterns."""
    (count, size), exact = data.patterns.shape, record.capacity == 1
    if record.sparse:
        return "Store fewer or sparser patterns, or use rule='projection'"
    if len(data.alphabet) > 2 or data.site_size > 1:
        other = "projection" if not exact else "multilevel" if data.site_size == 1 else "hebb"
        return f"Store fewer patterns, use more neurons, or try rule={other!r}"
    if not exact and count < size:
        return "Use rule='projection', which keeps up to N patterns, however correlated"
    if record.capacity < 2 and count < 2 * size:
        return "Use rule='perceptron' or rule='mpf', which keep more than N patterns"
    return "No pairwise rule keeps these patterns: use hop.DenseMemory, or more neurons"
