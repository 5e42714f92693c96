from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Constant
from .._support.subclassing import hook
from ..run.neuron_updates import UpdateRules
from .base import Neurons


class Mixed(Neurons):
    """Several kinds of neurons in one network. Each kind brings its own term of the energy.

    Args:
        groups: Pairs `(indices, neurons)` whose indices name every neuron exactly once.

    Examples:
        >>> neurons = hop.Mixed([([0], hop.Binary()), (range(1, 3), hop.Graded("relu"))])
        >>> neurons(torch.tensor([-0.5, -0.5, 0.5]))
        tensor([-1.0000,  0.0000,  0.5000])
    """

    _hop_hook_names = ("members",)

    def __init__(self, groups: Sequence[tuple[Any, Neurons]]) -> None:
        super().__init__()
        groups = list(groups)
        for group in groups:
            if not isinstance(group, Sequence) or len(group) != 2:
                raise TypeError(f"every group must be a pair (indices, neurons), got {group!r}")
            check.instance("the neurons of a group", group[1], Neurons, "hop.Binary()")
            if group[1].rules().groups is not None:
                raise ValueError("Mixed groups cannot be nested; list them all in one Mixed")
        members, kinds = check.partition(group[0] for group in groups), [g[1] for g in groups]
        for member, kind in zip(members, kinds, strict=True):
            kind.check_size(len(member))
            if (member.view(-1, kind._hop_site_size).diff() != 1).any():
                raise ValueError(
                    f"the group of {kind} splits a site; list {kind._hop_site_size} consecutive "
                    "neurons for each"
                )
        by_group = torch.cat(members)
        by_neuron = by_group.argsort()
        self.kinds, self.counts = nn.ModuleList(kinds), [len(member) for member in members]
        self.discrete = all(kind.discrete for kind in kinds)
        self.levels = kinds[0].levels if len({kind.levels for kind in kinds}) == 1 else ()
        self.elementwise = all(kind.elementwise for kind in kinds)
        membership = torch.repeat_interleave(by_group.new_tensor(self.counts))[by_neuron]
        self._hop_tables = Constant(torch.stack([membership, by_group, by_neuron]))

    def forward(self, field: Tensor) -> Tensor:
        return self._each(lambda kind, part: kind(part), field)

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor:
        if noise is None:
            return self._each(lambda kind, h, s: kind.update(h, s, temperature, None), field, state)
        return self._each(
            lambda kind, h, s, u: kind.update(h, s, temperature, u), field, state, noise
        )

    def inverse(self, state: Tensor) -> Tensor:
        return self._each(lambda kind, part: kind.inverse(part), state)

    def energy(self, state: Tensor) -> Tensor:
        return self._each(lambda kind, part: kind.energy(part), state)

    def confine(self, state: Tensor) -> Tensor:
        return self._each(lambda kind, part: kind.confine(part), state)

    def relaxed(self, field: Tensor, temperature: float) -> Tensor:
        return self._each(lambda kind, part: kind.relaxed(part, temperature), field)

    @property
    def smooth(self) -> bool:
        return all(kind.smooth for kind in hook(self, "members"))

    @property
    def thermal(self) -> bool:
        return all(kind.thermal for kind in hook(self, "members"))

    def check_size(self, size: int) -> None:
        if sum(self.counts) != size:
            raise ValueError(
                f"the Mixed groups hold {sum(self.counts)} neurons but the couplings have {size}; "
                "put every neuron in one group"
            )

    def rules(self) -> UpdateRules:
        parts = [kind.rules() for kind in hook(self, "members")]
        responses = tuple(response for part in parts for response in part.responses or ())
        return UpdateRules(
            tuple(part.updates[0] for part in parts),
            responses if len(responses) == len(parts) else None,
            self._hop_tables.value[0],
            self.discrete,
            any(part.random for part in parts),
            tuple(part.site_sizes[0] for part in parts),
        )

    def members(self) -> list[Neurons]:
        """The neurons of each group."""
        return [kind for kind in self.kinds if isinstance(kind, Neurons)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_hop_tables" not in vars(self):  # the first release kept them in buffers
            tables = [self._buffers.pop(name) for name in ("membership", "by_group", "by_neuron")]
            self._hop_tables = Constant(torch.stack(cast(list[Tensor], tables)))

    def _hop_is_plain(self) -> bool:
        return self._hop_overrides_nothing and all(
            kind._hop_is_plain() for kind in hook(self, "members")
        )

    def _hop_has_categories(self) -> bool:
        return any(kind._hop_has_categories() for kind in hook(self, "members"))

    def _hop_with_finite_masks(self, field: Tensor) -> Tensor:
        return self._each(lambda kind, part: kind._hop_with_finite_masks(part), field)

    def _hop_log_prob(self, field: Tensor, state: Tensor, temperature: float | Tensor) -> Tensor:
        return self._each(lambda kind, h, s: kind._hop_log_prob(h, s, temperature), field, state)

    def _hop_moves_in_sites(self, like: Tensor | None) -> bool:
        if not self.rules().has_sites:
            return super()._hop_moves_in_sites(like)
        pairs = zip(hook(self, "members"), self.counts, strict=True)
        return all(k._hop_moves_in_sites(None if like is None else like[..., :n]) for k, n in pairs)

    def _each(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        _, by_group, by_neuron = self._hop_tables.on(tensors[0].device)
        split = [tensor[..., by_group].split(self.counts, -1) for tensor in tensors]
        results = [
            function(*arguments) for arguments in zip(hook(self, "members"), *split, strict=True)
        ]
        return torch.cat(results, -1)[..., by_neuron]
