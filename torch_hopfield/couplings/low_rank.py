import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Device
from .._support.representation import format_arguments
from ..hints import ArrayLike
from ..run.terms import LowRankTerm, Term
from .base import Structured
from .batch import common_batch
from .norm import factor_excess


class LowRank(Structured):
    """`W = postᵀ pre / N`, the hetero-associative Hebb rule: `pre[μ]` calls up `post[μ]`.

    It is kept as its factors, so a step costs O(pN). W is not symmetric, and keeps its diagonal.

    Args:
        post: `(p, N)`, or `(*batch_shape, p, N)` for a batch of networks. Booleans stand for ±1.
        pre: The same.
        trainable: Train both. To train only one, pass that one as an `nn.Parameter`.
        max_norm: As in `Dense`.

    Examples:
        >>> hop.LowRank([[1, 2]], [[1, -1]]).field(torch.tensor([1.0, -1.0]))
        tensor([1., 2.])
    """

    post: Tensor
    pre: Tensor

    def __init__(
        self,
        post: ArrayLike,
        pre: ArrayLike,
        *,
        trainable: bool = False,
        max_norm: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        device = check.device_for(post if isinstance(post, Tensor) else pre, device)
        post = check.data("post", check.booleans_as_levels("post", post, (-1, 1)), dtype)
        pre = check.data("pre", check.booleans_as_levels("pre", pre, (-1, 1)), dtype)
        if min(post.ndim, pre.ndim) < 2 or post.shape[-2:] != pre.shape[-2:] or pre.shape[-1] == 0:
            raise ValueError(
                f"post and pre must both have shape (p, N), got {tuple(post.shape)} and "
                f"{tuple(pre.shape)}; give one row of each for every pair of patterns"
            )
        super().__init__(
            pre.shape[-1], common_batch("post and pre", post.shape[:-2], pre.shape[:-2])
        )
        self.max_norm = None if max_norm is None else check.positive("max_norm", max_norm)
        self._hop_register_tensor("post", post, trainable, device)
        self._hop_register_tensor("pre", pre, trainable, device)

    def reset_parameters(self) -> None:
        """Draw trained factors anew: `pre` of unit variance, and `post` near zero."""
        for name, deviation in (("post", 1e-4), ("pre", 1.0)):
            if self._hop_is_trained(name):
                nn.init.normal_(getattr(self, name), std=deviation)

    def extra_repr(self) -> str:
        trainable = self._hop_is_trained("post") or self._hop_is_trained("pre")
        batch = self._hop_declared_batch or None
        return format_arguments(
            self,
            size=self.size,
            batch_shape=batch,
            patterns=self.pre.shape[-2],
            trainable=trainable,
        )

    def _hop_is_built_directed(self) -> bool:
        return True

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        post, pre = self._hop_read("post").to(dtype=dtype), self._hop_read("pre").to(dtype=dtype)
        if self.max_norm is not None:
            post = post / factor_excess(post, pre, self.max_norm * self.size)
        if batch := self._hop_declared_batch:
            post, pre = post.expand(*batch, -1, -1), pre.expand(*batch, -1, -1)
        return [LowRankTerm(post, pre, float(self.size), zero_diagonal=False)]
