"""What a run leaves behind, beside its state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Carry:
    """All that a run needs to go on as if it had not stopped. Pass it to `run` as `carry=`.

    `torch.save` saves it, and it loads with `weights_only=True`.

    Attributes:
        state: The state in which the run ended, `(B, N)`.
        tensors: By name, each `(B, ...)`: the "potential" of `Continuous`, the past of delayed and
            filtered couplings, and what your own dynamics carry.
        steps: The steps taken so far.
        seed: Of the visiting orders and of the noise of discrete neurons, which also go on.
        source: The shape of the state and the kind of network, which the next run must share.

    Examples:
        >>> leaky = hop.Continuous(dt=0.5, max_steps=1)
        >>> neuron = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded("relu"), leaky)
        >>> first = neuron.run(torch.zeros(1), external=-4.0)
        >>> first.state, first.carry.tensors["potential"]
        (tensor([0.]), tensor([[-2.]]))
        >>> neuron.run(first.state, external=3.0, carry=first.carry).state
        tensor([0.5000])
    """

    def __init__(
        self, state: Tensor, tensors: dict[str, Tensor], steps: int, seed: int | None, source: Any
    ) -> None:
        self.state, self.tensors, self.steps, self.seed = state, tensors, steps, seed
        self.source = source

    def detach(self) -> "Carry":
        """The same without its gradient's history, to cut backpropagation through time."""
        return self._mapped(Tensor.detach)

    def to(self, device: torch.device | str | int) -> "Carry":
        """The same on another device."""
        return self._mapped(lambda tensor: tensor.to(device))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Carry":
        tensors = {name: function(tensor) for name, tensor in self.tensors.items()}
        return Carry(function(self.state), tensors, self.steps, self.seed, self.source)

    def __repr__(self) -> str:
        shapes: Any = {name: tuple(tensor.shape) for name, tensor in self.tensors.items()}
        return f"Carry(steps={self.steps}, tensors={shapes})"


class Choice(NamedTuple):
    """Which engine ran, and why.

    Attributes:
        name: One of the engines in docs/architecture.md, such as "lanes" or "portable".
        declined: For each engine that ranks above it, the reason why that one did not run.
    """

    name: str
    declined: dict[str, str]

    def __str__(self) -> str:
        return "\n".join([self.name, *(f"  not {k}: {why}" for k, why in self.declined.items())])


# A saved `Result` holds both.
torch.serialization.add_safe_globals([Carry, Choice])


class Report:
    """`Dynamics.run` fills this in. It stays empty under dynamics with a loop of their own."""

    engine: Choice | None = None
    carry: Carry | None = None
