"""What a run leaves behind, beside its state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support import checks as check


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

    # The samples that `reset` has named, `(B, 1)`.
    _fresh: Tensor | None = None
    __iter__ = None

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

    def __getitem__(self, rows: Any) -> "Carry":
        """The carry of `state[rows]`: it picks, repeats or reorders samples.

        Examples:
            >>> leaky = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded("relu"))
            >>> first = leaky.run(torch.zeros(3, 1), inputs=[[[-1], [-2], [-3]]])
            >>> first.carry[[2, 0]].tensors["potential"]
            tensor([[-0.3000],
                    [-0.1000]])
        """
        (*batch, size), *kinds = self.source
        try:
            places = torch.arange(len(self.state), device=self.state.device).reshape(batch)[rows]
        except (IndexError, TypeError) as error:
            raise ValueError(
                f"these rows do not fit a carry for the batch {tuple(batch)} ({error}); index it "
                "as you index the batch dimensions of its state"
            ) from None
        picked = self._mapped(lambda tensor: tensor[places.flatten()])
        picked.source = ((*places.shape, size), *kinds)
        return picked

    def reset(self, mask: Any) -> "Carry":
        """A carry in which the samples of a boolean `mask` start anew, from the state they get.

        Their past is silent, and no gradient passes from them to the earlier run through the carry.

        Examples:
            >>> leaky = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded("relu"))
            >>> first = leaky.run(torch.zeros(2, 1), inputs=[[-10.0]])
            >>> leaky.run(first.state, inputs=[[5.0]], carry=first.carry.reset([True, False])).state
            tensor([[0.5000],
                    [0.0000]])
        """
        mask, batch = check.mask("mask", mask, self.state.device), self.source[0][:-1]
        check.broadcasts("mask, with one entry for each sample of the carry,", mask, batch)
        fresh = mask.expand(batch).reshape(-1, 1)
        other = self._mapped(lambda tensor: tensor.masked_fill(along_rows(fresh, tensor), 0))
        other._fresh = fresh if self._fresh is None else fresh | self._fresh
        return other

    def matches(self, state: Tensor) -> Tensor:
        """Where a flat `state` goes on from this carry."""
        same = state == self.state.to(state.dtype)
        return same if self._fresh is None else same & ~self._fresh

    def resumed(self, name: str, first: Tensor) -> Tensor:
        """A copy of the tensor `name`, with its `first` value for samples that start anew."""
        own = self.tensors[name]
        return (
            own.clone() if self._fresh is None else first.where(along_rows(self._fresh, own), own)
        )

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Carry":
        tensors = {name: function(tensor) for name, tensor in self.tensors.items()}
        other = Carry(function(self.state), tensors, self.steps, self.seed, self.source)
        if self._fresh is not None:
            other._fresh = function(self._fresh)
        return other

    def __repr__(self) -> str:
        shapes: Any = {name: tuple(tensor.shape) for name, tensor in self.tensors.items()}
        return f"Carry(steps={self.steps}, tensors={shapes})"


def along_rows(rows: Tensor, like: Tensor) -> Tensor:
    """One entry for each sample, shaped to broadcast to `like`."""
    return rows.reshape(-1, *[1] * (like.ndim - 1))


class LostCarry(Carry):
    """The carry of a `Result` that was rebuilt from its fields. Any use of it raises."""

    def __init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise ValueError(
            "this Result was rebuilt from its fields, as tree_map, apply_to_collection and "
            "backward hooks do, and has lost its carry; take .carry from the result before that, "
            "and move it with carry.to(device) or carry.detach()"
        )

    def __repr__(self) -> str:
        return "Carry(<lost>)"


class _ChoiceFields(NamedTuple):
    name: str
    declined: dict[str, str]


class Choice(_ChoiceFields):
    """Which engine ran, and why. It unpacks into its first two attributes.

    Attributes:
        name: A CPU kernel, such as "lanes"; "triton" for any GPU kernel; or "portable" for any
            engine that is written in torch.
        declined: For each engine that ranks above it, the reason why that one did not run.
        variant: The engine's own name in docs/architecture.md, such as "lanes" or "recurrence".
    """

    _variant: str | None = None

    @property
    def variant(self) -> str:
        return self._variant or self.name

    def __str__(self) -> str:
        title = self.name if self.variant == self.name else f"{self.name} ({self.variant})"
        return "\n".join([title, *(f"  not {k}: {why}" for k, why in self.declined.items())])


# A saved `Result` holds them.
torch.serialization.add_safe_globals([Carry, Choice, LostCarry])
