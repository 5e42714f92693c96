"""Updates of one neuron at a time that never raise the energy of `FastNeurons`.

Fast neurons answer a neuron's own move, so its field changes on the way, and following the field
at the start can overshoot. Neurons that all have the same two levels get the exact difference from
`HiddenTerm` itself. All others are decided here.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.chunks import chunks
from .._support.precision import widest_float
from .hidden import HiddenTerm
from .neuron_updates import Population
from .responses import MAX_BETA

HALVINGS = 16


class Descent:
    """Fields, states and noise are `(B, n)`, and `inputs` has each term's `(B, K)`."""

    def __init__(self, terms: Sequence[HiddenTerm], neurons: Any) -> None:
        self.terms, self.groups = terms, neurons.rules().groups
        self.kinds: list[Population] = [neurons] if self.groups is None else list(neurons.kinds)

    def visit(
        self,
        neurons: slice,
        group: int,
        inputs: Sequence[Tensor],
        field: Tensor,
        state: Tensor,
        temperature: float,
        noise: Tensor | None,
    ) -> Tensor:
        """The new activities of `neurons`, each as if it alone moved, by the rule of `group`."""
        kind = self.kinds[group]
        if not kind.levels:
            proposal = kind.update(field, state, temperature, noise)
            if not kind.smooth:
                return proposal
            shares = 0.5 ** torch.arange(HALVINGS, device=state.device, dtype=state.dtype)
            trials = torch.lerp(state[..., None], proposal[..., None], shares)
            points = torch.cat([trials, state[..., None]], -1)
            gains, values = self._gains(neurons, inputs, field, state, points)
            gains = (gains - kind.energy(values)).detach()
            best, choice = gains[..., :-1].max(-1, keepdim=True)
            # Take the full step, unless a shorter one lowers the energy by over twice as much.
            whole = gains[..., :1] >= (best + gains[..., -1:]) / 2
            return trials.gather(-1, choice * ~whole)[..., 0]
        levels = state.new_tensor(kind.levels)
        gains, values = self._gains(neurons, inputs, field, state, levels.expand(*state.shape, -1))
        if len(levels) == 2:
            slope = gains.diff()[..., 0] / (levels[1] - levels[0])
            return kind.update(slope.to(field.dtype), state, temperature, noise)
        gains = gains - kind.energy(values)
        if temperature == 0 or noise is None:
            return levels[gains.argmax(-1)]
        chances = ((gains - gains.amax(-1, True)) * min(1 / temperature, MAX_BETA)).softmax(-1)
        return levels[(chances.cumsum(-1)[..., :-1] < 1 - noise[..., None]).sum(-1)]

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor:
        """`visit` for all N neurons."""
        return self._all(field, state, temperature, noise, damped=True)

    def full_update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor:
        """As `update`, but graded neurons go all the way, which shows whether they are at rest."""
        return self._all(field, state, temperature, noise, damped=False)

    def _all(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None, damped: bool
    ) -> Tensor:
        inputs, new = [state @ term.weight.T for term in self.terms], state
        parts = list(chunks(state.shape[1], HALVINGS * sum(each.numel() for each in inputs)))
        for group, kind in enumerate(self.kinds):
            if kind.levels or damped:
                pieces = []
                for k in parts:
                    own = field[:, k], state[:, k], temperature
                    uniforms = None if noise is None else noise[:, k]
                    pieces.append(self.visit(k, group, inputs, *own, uniforms))
                moved = torch.cat(pieces, 1)
            else:
                moved = kind.update(field, state, temperature, noise)
            members = None if self.groups is None else self.groups.to(new.device) == group
            new = moved if members is None else torch.where(members, moved, new)
        return new

    def _gains(
        self, neurons: slice, inputs: Sequence[Tensor], field: Tensor, state: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The fall in energy at each of the trial activities `values` `(B, n, L)`, and `values`.

        Both are in double precision. The fall is known up to a constant for each neuron.
        """
        wide = widest_float(state.device)
        values = values.to(wide)
        moves = values - state[..., None]
        gains = field[..., None] * moves
        for term, given in zip(self.terms, inputs, strict=True):
            now, columns = given.to(wide), term.weight[:, neurons].to(wide)
            reached = term.total(now[:, None, None] + moves[..., None] * columns.T[:, None])
            bend = (
                reached
                - term.total(now)[:, None, None]
                - (term.slope(now) @ columns)[..., None] * moves
            )
            gains = gains + term.scale * (
                bend if term.gain is None else bend * term.gain[neurons, None]
            )
        return gains, values
