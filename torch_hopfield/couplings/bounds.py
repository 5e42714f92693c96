"""A cache of whether the weights on an accelerator are integers. Checking waits for the device.

The answer only decides the precision of sums. If a write through `.data` makes it stale, a run
still uses the new weights.
"""

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from .._support import checks as check
from .._support.tracing import has_values, is_fake, is_tracing, is_transformed
from ..run.terms import Term
from .base import Couplings

_remembered: WeakKeyDictionary[Couplings, tuple[Any, list[float]]] = WeakKeyDictionary()


def bounded_terms(
    couplings: Couplings, state: Tensor, shape: Sequence[int], discrete: bool
) -> list[Term]:
    """The terms for a flat `state` that had this `shape`.

    For discrete neurons on an accelerator, each knows its `bound`.
    """
    terms = couplings._hop_terms_for(shape, state.dtype)
    if state.is_cpu or not discrete or is_tracing() or state.is_meta:
        return terms
    tensors = check.tensors_of(couplings)
    # Trained weights change at every optimiser step, so assume that they are not integers.
    bounds = [math.inf] * len(terms)
    if not (any(own.requires_grad for own in tensors) or is_transformed() or is_fake(state)):
        version = [(id(own), own.data_ptr(), own.is_inference() or own._version) for own in tensors]
        known, remembered = _remembered.get(couplings, (None, bounds))
        if known == version and len(remembered) == len(terms):
            bounds = remembered
        elif has_values(state):
            bounds = [term.integer_bound() for term in terms]
            _remembered[couplings] = version, bounds
    for term, bound in zip(terms, bounds, strict=True):
        term.bound = bound
    return terms
