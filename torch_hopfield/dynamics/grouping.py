"""Which neurons may move together, because no term couples them."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._support.chunks import chunks
from .._support.tensors import as_array
from .._support.tracing import has_values
from .._support.trials import trial
from ..engines.colouring import colour_graph
from ..run.hidden import LOG_SUM_EXP, HiddenTerm
from ..run.layered import colours_of, layers_of
from ..run.neuron_updates import UpdateRules
from ..run.plan import Plan
from ..run.sites import Sites
from ..run.terms import Term
from ..run.update_orders import Grouped

_remembered: WeakKeyDictionary[Any, tuple[Any, list[Tensor], Grouped | None]] = WeakKeyDictionary()


@torch.no_grad()
def require_no_self_coupling(terms: Sequence[Term], rules: UpdateRules, state: Tensor) -> None:
    """Raise if a site feels its own state, since its update then does not sample `exp(−E/T)`."""
    if not has_values(state):
        return
    sites = rules.sites(state.shape[-1])
    found = [own for term in terms if (own := term.within_sites(sites, state)) is not None]
    if not found or not has_values(found[0]):
        return
    # Terms may cancel each other, up to rounding.
    rounding = 0 if len(found) == 1 else 1e-5 * max(own.abs().max() for own in found)
    if not (sum(found[1:], found[0]).abs() > rounding).any():
        return
    if sites.largest == 1:
        raise ValueError(
            "a neuron that is coupled to itself does not sample exp(−E/T); build the couplings "
            "with self_coupling=False, or take that part out of your own field"
        )
    raise ValueError(
        "a site with a coupling within itself does not sample exp(−E/T); set those weights to "
        f"zero, or build Dense or Hebbian with site_size={sites.largest}, self_coupling=False"
    )


def remembered_groups(
    owner: Any, plan: Plan, state: Tensor, find: Callable[[], Grouped]
) -> Grouped:
    """What `find` gave for `owner` before, if the links are the same. That takes one wait."""
    patterns = [pattern for term in plan.terms if (pattern := term.sparsity()) is not None]
    if len(patterns) < len(plan.terms) or (plan.rules.has_sites and plan.rules.groups is not None):
        return find()
    tensors = [tensor for _, own in patterns for tensor in own]
    shapes = [(settings, [tensor.shape for tensor in own]) for settings, own in patterns]
    key = (
        shapes,
        state.shape[1],
        state.device,
        plan.rules.site_sizes,
        torch.is_inference_mode_enabled(),
    )
    known, earlier, groups = _remembered.get(owner, (None, [], None))
    if groups is not None and known == key:
        same = [(now == then).all() for now, then in zip(tensors, earlier, strict=True)]
        if torch.stack(same).all():
            if plan.temperatures.first_zero > 0 and plan.rules.has_sites:
                require_no_self_coupling(plan.terms, plan.rules, state)
            return groups
    groups = find()._replace(cache={})
    _remembered[owner] = key, [tensor.clone() for tensor in tensors], groups
    return groups


def find_colours(terms: list[Term], state: Tensor, sites: Sites | None) -> np.ndarray:
    if sizes := layers_of(terms):
        return colours_of(sizes)
    if not has_values(state):
        raise ValueError(
            "Blocks() finds its groups in the values of the couplings, which a traced or "
            "transformed run lacks; pass groups="
        )
    links = [pair for term in terms if (pair := term.links_for(state)) is not None]
    if len(links) < len(terms):
        raise ValueError(
            "Blocks() finds groups for Layered couplings, and for sums of Sparse, Local, "
            "Transformation, Dense and your own linear ones. Others, such as Hebbian, couple all "
            "neurons. Pass groups=, or use Asynchronous"
        )
    rows, columns = links[0] if len(links) == 1 else np.concatenate(links, 1)
    if sites is None:
        return colour_graph(rows, columns, state.shape[-1])
    site_of = sites.of_neurons
    return colour_graph(site_of[rows], site_of[columns], len(sites))[site_of]


@torch.no_grad()
def require_uncoupled(
    terms: list[Term], colours: np.ndarray, state: Tensor, sites: Sites | None
) -> None:
    site_of = np.arange(len(colours)) if sites is None else sites.of_neurons
    for term in terms:
        if (links := term.links_for(state)) is not None:
            rows, columns = links
            clashes = rows[
                (colours[rows] == colours[columns]) & (site_of[rows] != site_of[columns])
            ]
        elif isinstance(term, HiddenTerm):
            clashes = _sharing_a_unit(term, colours)
        else:
            clashes = _coupled_within_group(term, colours, site_of, state)
        if len(clashes):
            raise ValueError(
                f"neuron {clashes[0]} is coupled to another in group {colours[clashes[0]]}, so "
                "they cannot move at once. Split the group, leave groups=None, or use Asynchronous"
            )


def _sharing_a_unit(term: HiddenTerm, colours: np.ndarray) -> np.ndarray:
    touched = as_array(term.weight) != 0
    if term.form is None or term.form.kind == LOG_SUM_EXP:  # these may couple their units too
        touched = touched.any(0, keepdims=True)
    units, neurons = touched.nonzero()
    _, first, counts = np.unique(units * len(colours) + colours[neurons], True, False, True)
    return neurons[first[counts > 1]]


def _coupled_within_group(
    term: Term, colours: np.ndarray, site_of: np.ndarray, state: Tensor
) -> np.ndarray:
    """Excite half of a group and read the field on the other half.

    The halves follow each bit of the sites' places in turn, so some split separates any two.
    """
    signal = torch.rand(len(colours), generator=torch.Generator().manual_seed(0), device="cpu") + 1
    for colour in np.flatnonzero(np.bincount(colours) > 1):
        members = np.flatnonzero(colours == colour)
        places = np.unique(site_of[members], return_inverse=True)[1]
        bits = places >> np.arange(max(1, int(places.max()).bit_length()))[:, None] & 1
        halves = np.concatenate([bits, 1 - bits]).astype(bool)
        for part in chunks(len(halves), len(colours)):
            excited = np.zeros((len(halves[part]), len(colours)), bool)
            excited[:, members] = halves[part]
            with trial(term.module):
                found = term.field((torch.from_numpy(excited) * signal).to(state), True)
            field = np.abs(as_array(found))
            coupled = (field[:, members] > 1e-6 * field.max()) & ~halves[part]
            if coupled.any():
                return members[coupled.any(0)]
    return colours[:0]
