"""The neurons, as a run sees them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .activations import ACTIVATIONS, SITE_KINDS
from .responses import Response, Update
from .sites import Sites


class UpdateRules(NamedTuple):
    """The neurons one by one: neuron i follows entry `groups[i]`, or entry 0 without `groups`.

    `responses` is None if some update is user code, which only the portable engine can call.
    `site_sizes` says how many neurons of each entry update as one.
    """

    updates: tuple[Update, ...]
    responses: tuple[Response, ...] | None
    groups: Tensor | None
    discrete: bool
    random: bool
    site_sizes: tuple[int, ...] = (1,)

    @property
    def has_sites(self) -> bool:
        """Whether some neurons update together, or by a rule for sites."""
        kinds = [response.kind in SITE_KINDS for response in self.responses or ()]
        return max(self.site_sizes) > 1 or any(kinds)

    def sites(self, size: int) -> Sites:
        return Sites(self.site_sizes, self.groups, size)

    @property
    def max_activity(self) -> float:
        """The largest activity if all are integers, otherwise infinity."""
        return _max_activity(self.responses) if self.discrete and self.responses else math.inf

    @property
    def reach(self) -> float:
        """The earlier name of `max_activity`."""
        return self.max_activity

    @property
    def levels(self) -> int | None:
        """How many levels the neurons have, if they are built in, single and alike. Graded: 0."""
        responses = self.responses or ()
        return len(responses[0].levels) if len(responses) == 1 and not self.has_sites else None


def _max_activity(responses: tuple[Response, ...]) -> float:
    max_activity = 0.0
    for response in responses:
        for level in response.levels:
            max_activity = math.inf if level % 1 else max(max_activity, abs(level))
    return max_activity


class Population(Protocol):
    """The neurons all at once. `Neurons` says what these methods do."""

    discrete: bool
    levels: tuple[float, ...]

    @property
    def smooth(self) -> bool: ...

    def __call__(self, field: Tensor) -> Tensor: ...

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor: ...

    def inverse(self, state: Tensor) -> Tensor: ...

    def energy(self, state: Tensor) -> Tensor: ...

    def confine(self, state: Tensor) -> Tensor: ...

    def relaxed(self, field: Tensor, temperature: float) -> Tensor: ...

    def rules(self) -> UpdateRules: ...

    def _hop_is_plain(self) -> bool: ...


class Described:
    """As much of `Population` as a run needs, from the neurons' responses alone."""

    def __init__(self, responses: tuple[Response, ...], groups: Tensor | None) -> None:
        self.responses, self.groups = responses, groups
        self.discrete = all(response.levels for response in responses)
        self.smooth = all(response.kind in ACTIVATIONS for response in responses)
        alike = all(r.levels == responses[0].levels and r.site == 1 for r in responses)
        self.levels = responses[0].levels if alike else ()

    def rules(self) -> UpdateRules:
        updates = tuple(response.update for response in self.responses)
        random = any(response.random_ties for response in self.responses)
        sizes = tuple(response.site for response in self.responses)
        return UpdateRules(updates, self.responses, self.groups, self.discrete, random, sizes)

    def update(self, field: Tensor, state: Tensor, temperature: Any, noise: Any) -> Tensor:
        if self.groups is None:
            return self.responses[0].update(field, state, temperature, noise)
        new = torch.empty_like(field)
        for group, response in enumerate(self.responses):
            own = (self.groups == group).nonzero()[:, 0].to(field.device)
            uniforms = None if noise is None else noise[..., own]
            new[..., own] = response.update(field[..., own], state[..., own], temperature, uniforms)
        return new

    def inverse(self, state: Tensor) -> Tensor:
        (response,) = self.responses
        return ACTIVATIONS[response.kind].inverse(state) / response.gain


def for_each_temperature(function: Callable[[float], Tensor], temperature: Tensor) -> Tensor:
    """Each sample's row of what `function` gives at its temperature."""
    first, *others = set(temperature.detach().flatten().tolist()) or {0.0}
    found = function(first)
    for each in others:
        found = torch.where(temperature == each, function(each), found)
    return found
