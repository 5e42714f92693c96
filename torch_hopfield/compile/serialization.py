"""Serialises a call as the lists of tensors and numbers that an operator takes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .._support.tracing import is_exporting
from ..dynamics import Asynchronous, Blocks, Continuous, Dynamics, Synchronous
from ..neurons import Binary, Graded, Mixed, Neurons, Potts, Quantized, Softmax, Spherical
from ..planning.arguments import Call
from ..run.activations import Kind
from ..run.batched import BatchedTerm
from ..run.carry import Carry
from ..run.convolution import ConvolutionTerm
from ..run.hidden import Form, HiddenTerm
from ..run.layered import LayeredTerm, Link
from ..run.products import ProductTerm
from ..run.responses import Tie
from ..run.terms import DenseTerm, LowRankTerm, SparseTerm, Term

# The settings of each kind of dynamics, beside its temperature and the order or groups.
DYNAMICS: dict[type, tuple[str, ...]] = {
    Synchronous: (),
    Asynchronous: ("order", "shared_order"),
    Blocks: (),
    Continuous: ("tau", "dt", "form", "method", "_hop_forgets_potential"),
}
_COMMON = ("max_steps", "length_given", "tol", "stop_early", "backend")
_BY_NAME = {kind.__name__: kind for kind in DYNAMICS}


class Serialized:
    """Nested tuples of tensors, numbers, words and None. `layout` has a word for each item."""

    def __init__(self, content: Any) -> None:
        self.tensors: list[Tensor] = []
        self.integers: list[int] = []
        self.numbers: list[float] = []
        self._words: list[str] = []
        self._write(content)
        self.layout = ",".join(self._words)

    def _write(self, item: Any) -> None:
        if isinstance(item, tuple | list):
            self._words.append("(")
            for each in item:
                self._write(each)
            self._words.append(")")
        elif item is None or isinstance(item, bool):
            self._words.append("-" if item is None else "+" if item else "!")
        elif isinstance(item, Tensor):
            self._words.append("T")
            self.tensors.append(item)
        elif isinstance(item, str):
            self._words.append("'" + item)
        elif isinstance(item, float):
            self._words.append("F")
            self.numbers.append(item)
        else:
            self._words.append("I")
            self.integers.append(item)


def read(
    tensors: Sequence[Tensor], integers: Sequence[int], numbers: Sequence[float], layout: str
) -> Any:
    """The content of a `Serialized`."""
    sources: dict[str, Any] = {"T": iter(tensors), "I": iter(integers), "F": iter(numbers)}
    constants = {"-": None, "+": True, "!": False}
    nested: list[list[Any]] = [[]]
    for word in layout.split(","):
        if word == "(":
            nested.append([])
        elif word == ")":
            inner = tuple(nested.pop())
            nested[-1].append(inner)
        else:
            nested[-1].append(
                next(sources[word]) if word in sources else constants.get(word, word[1:])
            )
    return nested[0][0]


def describe(
    terms: Sequence[Term], neurons: Neurons, dynamics: Dynamics, call: Call
) -> tuple[Any, ...]:
    """The parts and a flat call, as nested tuples of tensors, numbers and words."""
    carry = call.carry
    if carry is not None:
        counts = [None if n is None else _on_host(n) for n in (carry.steps, carry.seed)]
        carry = carry.state, tuple(carry.tensors.items()), *counts, carry._fresh
    return (
        [_describe_term(term) for term in terms],
        _describe_neurons(neurons),
        _describe_dynamics(dynamics),
        (*call[:5], carry, call.temperature, call.record, call.every),
    )


def rebuild(description: tuple[Any, ...]) -> tuple[list[Term], Neurons, Dynamics, Call]:
    """The inverse of `describe`."""
    terms, neurons, dynamics, given = description
    call = Call(*given)
    if call.carry is not None:
        state, tensors, steps, first_seed, fresh = call.carry
        call = call._replace(carry=Carry(state, dict(tensors), steps, first_seed, None))
        call.carry._fresh = fresh
    return list(map(_term, terms)), _neurons(*neurons), _dynamics(*dynamics), call


def _on_host(count: int | Tensor) -> Tensor:
    return count if isinstance(count, Tensor) else torch.tensor(count, device="cpu")


def _describe_term(given: Term) -> tuple[Any, ...]:
    term: Any = given if given.kind == "convolution" else given.lowered()
    own: tuple[Any, ...]
    if isinstance(term, BatchedTerm):
        own = _describe_term(term.stack), term.repeats
    elif term.kind == "dense":
        own = (term.weight,)
    elif term.kind == "sparse":
        own = term.rows, term.columns, term.values
    elif isinstance(term, LowRankTerm):
        post = None if term.post is term.pre else term.post
        own = post, term.pre, term.zero_diagonal, term.site
    elif term.kind == "convolution":
        own = term.kernel, term.shape, term.boundary, term.channels_last
    elif term.kind == "product":
        own = (
            [_describe_term(t) for t in term.outer],
            [_describe_term(t) for t in term.inner],
            term.size,
        )
    elif term.kind == "hidden":
        own = term.weight, tuple(term.form), term.gain
    else:
        own = term.sizes, term.weights, [x and tuple(x) for x in term.convolutions], term.factors
    return term.kind, own, term.scale, term.divisor, given.lags


def _term(description: tuple[Any, ...]) -> Term:
    kind, own, scale, divisor, lags = description
    term: Term
    if kind.startswith("batched"):
        term = BatchedTerm(_term(own[0]), own[1])
    elif kind.endswith("low_rank"):
        term = LowRankTerm(own[1] if own[0] is None else own[0], own[1], divisor, *own[2:])
    elif kind == "convolution":
        term = ConvolutionTerm(*own)
    elif kind == "product":
        term = ProductTerm(list(map(_term, own[0])), list(map(_term, own[1])), own[2])
    elif kind == "hidden":
        form = Form(*own[1])
        term = HiddenTerm(own[0], form.total, form.slope, form)._with(gain=own[2])
    elif kind == "layered":
        term = LayeredTerm(own[0], own[1], [x and Link(*x) for x in own[2]], own[3])
    else:
        term = DenseTerm(*own) if kind == "dense" else SparseTerm(*own)
    return term._with(scale=scale, divisor=divisor, lags=lags)


def _describe_neurons(neurons: Neurons) -> tuple[Any, ...]:
    rules = neurons.rules()
    return [tuple(response) for response in rules.responses or ()], rules.groups


def _neurons(responses: tuple[Any, ...], groups: Tensor | None) -> Neurons:
    trained = [any(isinstance(item, Tensor) for item in response) for response in responses]
    kinds = [
        (_kind.__wrapped__ if own else _kind)(*response)
        for own, response in zip(trained, responses, strict=True)
    ]
    if groups is None:
        return kinds[0]
    return Mixed([((groups == k).nonzero()[:, 0], kind) for k, kind in enumerate(kinds)])


@lru_cache(64)
def _kind(kind: int, levels: Any, thresholds: Any, tie: int, gain: Any, site: int) -> Neurons:
    if kind in (Kind.POTTS, Kind.SPHERICAL):
        return Potts(site) if kind == Kind.POTTS else Spherical(site)
    if kind != Kind.LEVELS:
        name: Any = Kind(kind).name.lower()
        neurons = Softmax(site) if kind == Kind.SOFTMAX else Graded(name)
        vars(neurons)["gain"] = gain
        return neurons
    if tie == Tie.LOW:
        return Quantized(levels, thresholds)
    return Binary(levels, Tie(tie).name.lower())  # type: ignore[arg-type]


def _describe_dynamics(dynamics: Any) -> tuple[Any, ...]:
    """The temperatures go as a tensor, which avoids recompilation."""
    kind, trained = type(dynamics), dynamics._hop_is_trained
    if trained:
        temperatures = dynamics.temperature
    elif is_exporting():  # up to torch 2.11, a strict export cannot hold an array
        given = dynamics._hop_given_temperatures()
        temperatures = torch.tensor(given, dtype=torch.float64, device="cpu")
    else:
        temperatures = torch.from_numpy(dynamics._hop_temperature_array)
    colours = getattr(dynamics, "_colours", None)
    settings = [getattr(dynamics, name) for name in (*_COMMON, *DYNAMICS[kind])]
    return (
        kind.__name__,
        settings,
        temperatures,
        trained,
        None if colours is None else torch.from_numpy(colours),
    )


def _dynamics(
    name: str, settings: Any, temperatures: Tensor, trained: bool, colours: Tensor | None
) -> Dynamics:
    dynamics = _default(name).__copy__()
    vars(dynamics).update(zip((*_COMMON, *DYNAMICS[type(dynamics)]), settings, strict=True))
    if trained:
        dynamics._hop_is_trained, dynamics._hop_positive = True, (True, True)
        dynamics._parameters["temperature"] = temperatures  # type: ignore[assignment]
    else:
        values = temperatures.tolist()
        dynamics.temperature = values if len(values) > 1 else values[0]
    if colours is not None:
        vars(dynamics)["_colours"] = colours.numpy()
    return dynamics


@lru_cache
def _default(name: str) -> Dynamics:
    return _BY_NAME[name]()
