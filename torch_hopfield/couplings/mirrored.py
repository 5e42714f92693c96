"""Symmetry and a zero diagonal as constraints that no optimiser step can break."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.tracing import has_values
from .base import Structured


def nearly_equal(first: Tensor, second: Tensor) -> bool:
    """Equal but for the rounding that a matrix product or an inverse leaves behind."""
    if first.numel() == 0 or not has_values(first):
        return True
    first, second = first.detach(), second.detach()
    eps = torch.finfo(first.dtype).eps
    return bool((first - second).abs().max() <= min(64 * eps, 1e-4) * first.abs().max())


class Mirrored(Structured):
    """Couplings that are symmetric when one of their tensors equals its mirror image.

    A trained tensor enters the field through `_effective`, which averages it with its image and
    blanks its diagonal, if it was built that way. Its gradient then has the same form.
    """

    _mirrored_name: str
    _keeps_symmetry = False
    _keeps_zero_diagonal = False

    def _mirror(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _diagonal(self, value: Tensor) -> Tensor:
        """A mask of the entries that couple a neuron to itself."""
        return torch.zeros_like(value, dtype=torch.bool)

    def _hold_mirrored(
        self,
        value: Tensor,
        trainable: bool,
        symmetric: bool | None,
        self_coupling: bool | None = None,
    ) -> None:
        name = self._mirrored_name
        if symmetric not in (None, True, False):
            raise TypeError(f"symmetric must be True, False or None, got {symmetric!r}")
        trained = trainable or isinstance(value, nn.Parameter)
        if symmetric and not trained and not nearly_equal(value, self._mirror(value)):
            raise ValueError(
                f"symmetric=True, but {name} is not symmetric; symmetrise it, e.g. (w + w.T) / 2, "
                "or leave symmetric=None"
            )
        if trained and symmetric is None:
            symmetric = nearly_equal(value, self._mirror(value))
        if trained and self_coupling is None:
            self_coupling = has_values(value) and bool(value[self._diagonal(value)].any())
        self._declared_symmetric, self._keeps_symmetry = symmetric, bool(symmetric)
        self._keeps_zero_diagonal = self_coupling is False
        if not isinstance(value, nn.Parameter):
            value = self._constrained(value)
        self._hold(name, value, trainable)

    def _effective(self, dtype: torch.dtype) -> Tensor:
        return self._constrained(getattr(self, self._mirrored_name).to(dtype))

    def _constrained(self, value: Tensor) -> Tensor:
        if self._keeps_symmetry:
            value = (value + self._mirror(value)) / 2
        return value.masked_fill(self._diagonal(value), 0) if self._keeps_zero_diagonal else value

    def _detect_symmetry(self) -> bool:
        if not self._is_as_shipped():
            return super()._detect_symmetry()
        value = getattr(self, self._mirrored_name)
        return nearly_equal(value, self._mirror(value))

    def _check_values(self, saved: Mapping[str, Any]) -> None:
        value = saved.get(self._mirrored_name)
        if value is None or not has_values(value):
            return
        own = getattr(self, self._mirrored_name)
        value = value.to(own.device, own.dtype)
        if not nearly_equal(value, self._constrained(value)):
            raise self._mismatch(
                f"has a {self._mirrored_name} that lacks the symmetry or the zero diagonal that "
                "this module keeps (symmetric=False and self_coupling=True lift them)"
            )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        key = prefix + self._mirrored_name
        if key in destination and not keep_vars and has_values(destination[key]):
            # Noise or a matrix optimiser can give the raw tensor a part that never acts.
            acting = self._constrained(destination[key])
            if acting is not destination[key] and not torch.equal(acting, destination[key]):
                destination[key] = acting
