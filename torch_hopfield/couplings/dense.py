from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.registration import Device
from ..hints import ArrayLike
from ..run.terms import DenseTerm, Term
from .norm import capped
from .symmetry import Symmetrizable


class Dense(Symmetrizable):
    """A full weight matrix: `h_i = Σ_j weight[i, j] s_j`.

    Args:
        weight: `(N, N)`, or `(*batch_shape, N, N)` for a batch of networks. An `nn.Parameter` is
            shared and trained. Anything else is copied, and gets its gradient through the copy.
        symmetric: None detects it. Weights that start symmetric stay so under training, unless
            this is False. True trains the symmetric part of any `weight`.
        trainable: Make `weight` a parameter.
        self_coupling: None detects it. A diagonal that starts at zero stays zero under training,
            unless this is True. False blanks the diagonal.
        max_norm: Shrink the matrix, where needed, to a spectral norm of at most this. With
            `max_norm * gain < 1` graded neurons have one fixed point and always reach it.
        site_size: For `Potts` or `Spherical` neurons, the size of a site. The diagonal of
            `self_coupling` is then that of the blocks within each site.
        device: Where to put the tensors; by default where `weight` is.
        dtype: Their floating type; by default that of `weight`.

    Examples:
        >>> hop.Dense([[0.0, 2.0], [-1.0, 0.0]]).field(torch.tensor([1.0, 1.0]))
        tensor([ 2., -1.])
    """

    weight: Tensor
    _mirrored_name = "weight"

    def __init__(
        self,
        weight: ArrayLike,
        *,
        symmetric: bool | None = None,
        trainable: bool = False,
        self_coupling: bool | None = None,
        max_norm: float | None = None,
        site_size: int = 1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        device, weight = check.device_for(weight, device), check.data("weight", weight, dtype)
        super().__init__(check.square("weight", weight.shape[-2:]), weight.shape[:-2])
        self.max_norm = None if max_norm is None else check.positive("max_norm", max_norm)
        self._hop_site_size = check.site_size(site_size, self.size)
        self._hop_register_mirrored(weight, trainable, symmetric, self_coupling, device)

    @classmethod
    def adopting(cls, weight: Tensor) -> "Dense":
        """Fixed couplings on `weight` itself, which is neither checked nor copied."""
        couplings = cls(weight.new_zeros(1, 1))
        couplings.size, couplings.weight, couplings._hop_given_symmetric = len(weight), weight, None
        return couplings

    def dense(self) -> Tensor:
        if self._hop_overrides("field"):
            return super().dense()
        return self._matrix(check.working_dtype(self.weight.dtype)).to(self.weight.dtype, copy=True)

    def _matrix(self, dtype: torch.dtype) -> Tensor:
        weight = self._effective(dtype)
        return weight if self.max_norm is None else capped(weight, self.max_norm)

    def _hop_initial_std(self) -> float:
        return (self.max_norm or 1) / 4 / self.size**0.5

    def _mirror(self, value: Tensor) -> Tensor:
        return value.mT

    def _diagonal(self, value: Tensor) -> Tensor:
        if self._hop_site_size == 1:
            return torch.eye(self.size, dtype=torch.bool, device=value.device)
        sites = torch.arange(self.size, device=value.device) // self._hop_site_size
        return sites[:, None] == sites

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return [DenseTerm(self._matrix(dtype))]


class BetweenSites(Dense):
    """`Dense` couplings whose diagonal is that of blocks. Neuron i is in the site `sites[i]`."""

    sites: Tensor
    _hop_index_names = ("constraints", "sites")

    def __init__(self, weight: Tensor, sites: Tensor, max_norm: float) -> None:
        super().__init__(
            weight, symmetric=True, trainable=True, self_coupling=False, max_norm=max_norm
        )
        self._hop_register_tensor("sites", sites, device=weight.device)

    def _diagonal(self, value: Tensor) -> Tensor:
        if "sites" not in self._buffers:
            return super()._diagonal(value)
        sites = self._hop_read("sites").to(value.device)
        return sites[:, None] == sites

    def _optional_keys(self, description: Saved, saved: Saved) -> tuple[str, ...]:
        return (*super()._optional_keys(description, saved), "sites")

    def _check_values(self, saved: Saved) -> None:
        if "sites" in saved:
            super()._check_values(saved)

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        if "sites" in saved or not any(key.startswith(("weight", "param")) for key in saved):
            return super()._hop_adopt(saved, description)
        # Earlier releases coupled the neurons within a site, and their layers answer as they did.
        like = next(iter(saved.values()))
        saved = {**saved, "sites": torch.arange(self.size, device=like.device)}
        return super()._hop_adopt(saved, description)
