"""`Hopfield` with learned queries, and with learned keys and values."""

import inspect
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .core import SPREAD
from .hopfield import INPUTS, Hopfield, Input, unpacked


def _signature(**after_tolerance: bool) -> inspect.Signature:
    """`Hopfield`'s arguments as these layers take them."""

    def arguments(**defaults: Any) -> list[inspect.Parameter]:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return [inspect.Parameter(name, kind, default=value) for name, value in defaults.items()]

    *shared, device, dtype = (
        argument
        for name, argument in inspect.signature(Hopfield).parameters.items()
        if not (name.startswith("normalize_") and name.endswith("_eps"))
    )
    place = [argument.name for argument in shared].index("update_steps_eps") + 1
    shared[place:place] = arguments(**after_tolerance)
    return inspect.Signature([*shared, *arguments(quantity=1, trainable=True), device, dtype])


class _Learned(Checkpointed):
    __signature__: inspect.Signature

    def reset_parameters(self) -> None:
        """Draw all weights anew."""
        self.hopfield.reset_parameters()
        for patterns in self.parameters(recurse=False):
            nn.init.normal_(patterns, std=SPREAD)

    def get_association_matrix(self, input: Input, *masks: Any, **named: Any) -> Tensor:
        """As in `Hopfield`."""
        return self.hopfield.get_association_matrix(self._hop_completed(input), *masks, **named)

    def get_projected_pattern_matrix(self, input: Input, *masks: Any, **named: Any) -> Tensor:
        """As in `Hopfield`."""
        return self.hopfield.get_projected_pattern_matrix(
            self._hop_completed(input), *masks, **named
        )

    def forward(
        self,
        input: Input,
        stored_pattern_padding_mask: Tensor | None = None,
        association_mask: Tensor | None = None,
    ) -> Tensor:
        return self.hopfield(
            self._hop_completed(input), stored_pattern_padding_mask, association_mask
        )

    def extra_repr(self) -> str:
        own = (x for x in self.__signature__.parameters.values() if x.name in vars(self))
        return ", ".join(
            f"{x.name}={vars(self)[x.name]}" for x in own if vars(self)[x.name] != x.default
        )

    def _hop_completed(self, given: Input) -> Input:
        raise NotImplementedError

    def _hop_build(
        self, signature: inspect.Signature, *values: Any, **named: Any
    ) -> dict[str, Any]:
        bound = signature.bind(*values, **named)
        bound.apply_defaults()
        options, shared = bound.arguments, inspect.signature(Hopfield).parameters
        self.hopfield = Hopfield(**{name: options[name] for name in options if name in shared})
        for name in options.keys() - shared.keys():
            setattr(self, name, options[name])
        self.quantity = check.integer("quantity", options["quantity"], 1)
        return options

    def _hop_patterns(
        self, width: int | None, trained: bool, options: dict[str, Any]
    ) -> nn.Parameter:
        if width is None:
            raise ValueError("learned patterns need a width; pass input_size")
        count = (1, self.quantity) if self.hopfield.batch_first else (self.quantity, 1)
        patterns = torch.empty(*count, width, device=options["device"], dtype=options["dtype"])
        return nn.Parameter(nn.init.normal_(patterns, std=SPREAD), trained)

    def _hop_width(self, name: str) -> int | None:
        inner = self.hopfield
        whole = getattr(inner, f"{name}_as_static") and not inner._bare
        return inner.hidden_size if whole else getattr(inner, f"{name}_dim")


for _name in {*_signature().parameters, *(f"{name}_dim" for name in INPUTS)}:
    if _name not in ("quantity", "trainable", "device", "dtype"):
        setattr(_Learned, _name, property(attrgetter(f"hopfield.{_name}")))


class HopfieldPooling(_Learned):
    """`Hopfield` with `quantity` learned queries: `(B, S, ·)` to `(B, quantity · output_size)`.

    It takes `Hopfield`'s arguments without the four `normalize_*_eps`, then `quantity=1` and
    `trainable=True`. Its input is the bag, or the tuple (stored, projection).

    Examples:
        >>> from torch_hopfield.hflayers import HopfieldPooling
        >>> HopfieldPooling(16, quantity=2)(torch.randn(3, 50, 16)).shape
        torch.Size([3, 32])
    """

    __signature__ = _signature()

    def __init__(self, *values: Any, **named: Any) -> None:
        super().__init__()
        options = self._hop_build(HopfieldPooling.__signature__, *values, **named)
        width = self._hop_width("state_pattern")
        self.pooling_weights = self._hop_patterns(width, options["trainable"], options)

    def forward(
        self,
        input: Input,
        stored_pattern_padding_mask: Tensor | None = None,
        association_mask: Tensor | None = None,
    ) -> Tensor:
        return super().forward(input, stored_pattern_padding_mask, association_mask).flatten(1)

    def _hop_completed(self, given: Input) -> Input:
        stored, projection = unpacked(given, ("stored_pattern", "pattern_projection"))
        return stored, self.pooling_weights, projection


class HopfieldLayer(_Learned):
    """`Hopfield` with `quantity` learned keys and values: `(B, L, ·)` to `(B, L, output_size)`.

    It takes `HopfieldPooling`'s arguments, and after `update_steps_eps` also
    `lookup_weights_as_separated=False` (values apart from the keys) and
    `lookup_targets_as_trainable=True`.

    Examples:
        >>> from torch_hopfield.hflayers import HopfieldLayer
        >>> HopfieldLayer(16, output_size=4, quantity=20)(torch.randn(3, 5, 16)).shape
        torch.Size([3, 5, 4])
    """

    __signature__ = _signature(lookup_weights_as_separated=False, lookup_targets_as_trainable=True)

    def __init__(self, *values: Any, **named: Any) -> None:
        super().__init__()
        options = self._hop_build(HopfieldLayer.__signature__, *values, **named)
        width = self._hop_width("stored_pattern")
        self.lookup_weights = self._hop_patterns(width, options["trainable"], options)
        self.target_weights = None
        if options["lookup_weights_as_separated"]:
            width = options["pattern_projection_size"] or width
            self.target_weights = self._hop_patterns(
                width, options["lookup_targets_as_trainable"], options
            )

    def _hop_completed(self, given: Input) -> Input:
        if not isinstance(given, Tensor):
            raise TypeError("HopfieldLayer takes one tensor, the queries; it holds the rest itself")
        targets = self.lookup_weights if self.target_weights is None else self.target_weights
        return self.lookup_weights, given, targets
