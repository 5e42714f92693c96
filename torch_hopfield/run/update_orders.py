"""Update orders: which neurons move when, and how far."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .terms import Term


class Sweep(NamedTuple):
    """One neuron at a time, in a named or listed order. Unless `shared`, each sample draws one."""

    order: str | tuple[int, ...]
    shared: bool = True

    @property
    def drawn(self) -> bool:
        return self.order in ("random", "poisson")


class Grouped(NamedTuple):
    """Group after group, each all at once. Neuron i is in group `colours[i]`, counted from 0."""

    colours: np.ndarray
    # The sizes of the layers, if the groups are the odd and the even layers of `Layered` couplings.
    layers: tuple[int, ...] | None = None
    # For an engine to keep what follows from the groups and the links, for as long as those last.
    cache: dict[Any, Any] | None = None


class Simultaneous:
    """All neurons at once."""


class Switching(NamedTuple):
    """All neurons at once, under the terms `choices[select(step)]`."""

    choices: Sequence[Sequence[Term]]
    select: Callable[[int], int]


class Integrator(NamedTuple):
    """Steps of `dt` in the "potential" or the "rate" form, by "euler" or "rk4".

    If it `forgets`, each step takes the potential from the state, so that the state tells all.
    """

    dt: float
    form: str
    method: str
    forgets: bool = False


class Custom(NamedTuple):
    """User code that maps a `System`, a state and a temperature to the next state.

    `inner` is the update order of the built-in step that it overrides, and may call.
    """

    step: Callable[[Any, Tensor, Any], Tensor]
    inner: Any = None


UpdateOrder = Sweep | Grouped | Simultaneous | Switching | Integrator | Custom
