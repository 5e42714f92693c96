import math
import warnings

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.precision import matmul
from .._support.registration import Device
from .._support.representation import format_arguments
from ..errors import HopfieldWarning
from ..hints import ArrayLike
from ..run.terms import LowRankTerm, Term
from .base import Couplings
from .batch import common_batch
from .norm import factor_excess
from .symmetry import Symmetrizable


class Hebbian(Symmetrizable):
    """`W_ij = (1/N) Σ_νμ ξ_i^ν A_νμ ξ_j^μ`, kept as its factors: a step costs O(pN).

    Args:
        patterns: ξ, `(p, N)`, or `(*batch_shape, p, N)` for a batch of networks, with any real
            entries. Booleans stand for ±1. The output of an encoder gets its gradient.
        mixing: A, `(p, p)` or a batch of them; None is the identity. `A[ν, μ]` drives pattern ν
            from pattern μ.
        self_coupling: Keep the diagonal of W.
        trainable: Train the patterns and the mixing matrix. To train only one, pass that one as an
            `nn.Parameter`.
        symmetric: As in `Dense`, for the mixing matrix: one that starts symmetric, such as the
            identity, stays so. To learn a sequence or a cycle, pass False.
        site_size: For `Potts` or `Spherical` neurons, the size of a site. No two neurons of a site
            are then coupled, and the sum is divided by the number of sites.
        max_norm: As in `Dense`.

    Examples:
        >>> hop.Hebbian([[1, -1]]).dense()
        tensor([[ 0.0000, -0.5000],
                [-0.5000,  0.0000]])
    """

    patterns: Tensor
    mixing: Tensor | None
    _mirrored_name = "mixing"
    _hop_max_norm: float | None = None

    def __init__(
        self,
        patterns: ArrayLike,
        mixing: ArrayLike | None = None,
        *,
        self_coupling: bool = False,
        trainable: bool = False,
        symmetric: bool | None = None,
        site_size: int = 1,
        max_norm: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        device = check.device_for(patterns, device)
        patterns = check.booleans_as_levels("patterns", patterns, (-1, 1))
        patterns = check.data("patterns", patterns, dtype)
        if patterns.ndim < 2 or patterns.shape[-1] == 0:
            raise ValueError(
                f"patterns must have shape (p, N), got {tuple(patterns.shape)}; reshape it"
            )
        *batch, count, size = patterns.shape
        super().__init__(size, batch)
        self.self_coupling, self._hop_site_size = self_coupling, check.site_size(site_size, size)
        if not self_coupling:
            check.site_blocks(size, self._hop_site_size, math.prod(batch))
        if max_norm is not None:
            self._hop_max_norm = check.positive("max_norm", max_norm)
        self._hop_register_tensor("patterns", patterns, trainable, device)
        if mixing is None:
            if symmetric is False:
                raise ValueError("symmetric=False needs a mixing matrix; pass torch.eye(p)")
            self.register_buffer("mixing", None)
            return
        mixing = check.data(
            "mixing", mixing, dtype if isinstance(mixing, Tensor) else patterns.dtype
        )
        if mixing.shape[-2:] != (count, count):
            raise ValueError(
                f"mixing must have shape ({count}, {count}), a row and a column for each pattern; "
                f"got {tuple(mixing.shape)}"
            )
        self._hop_declared_batch = common_batch("patterns and mixing", batch, mixing.shape[:-2])
        self._hop_register_mirrored(mixing, trainable, symmetric, True, device)
        self._hop_blank_start = False  # this warning covers it
        if symmetric is None and self._keeps_symmetry and count > 1:
            warnings.warn(
                "this trained mixing matrix starts symmetric, so it will stay so, and cannot "
                "learn a sequence or a cycle. Pass symmetric=False to let it, or symmetric=True to "
                "keep it so without this warning",
                HopfieldWarning,
                stacklevel=2,
            )

    def reset_parameters(self) -> None:
        """Draw trained patterns and a trained mixing matrix anew. Fixed data stays."""
        if self._hop_is_trained("patterns"):
            nn.init.normal_(self.patterns, std=0.5)
        super().reset_parameters()

    def extra_repr(self) -> str:
        mixing = None if self.mixing is None else "<matrix>"
        own = {
            "patterns": self.patterns.shape[-2],
            "mixing": mixing,
            "max_norm": self._hop_max_norm,
        }
        return format_arguments(self, **self._hop_shown(), **own)

    def _hop_initial_std(self) -> float:
        return max(1, self.patterns.shape[-2]) ** -0.5

    def _mirror(self, value: Tensor) -> Tensor:
        return value.mT

    def _detect_symmetry(self) -> bool:
        if not self._hop_overrides("field") and (self.mixing is None or super()._detect_symmetry()):
            return True
        return Couplings._detect_symmetry(self)

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        pre = self._hop_read("patterns").to(dtype=dtype)
        post = pre if self.mixing is None else matmul(self._effective(dtype).mT, pre)
        site = self._hop_site_size
        if (limit := self._hop_max_norm) is not None:
            # Blanking the diagonal can double the norm, unless W is positive semi-definite.
            limit = limit if self.self_coupling or self.mixing is None else limit / 2
            post = post / factor_excess(post, pre, limit * (self.size // site))
        return [LowRankTerm(post, pre, float(self.size // site), not self.self_coupling, site)]
