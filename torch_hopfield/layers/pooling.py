import math

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.holding import Device
from .association import Associating, Beta, additive_mask, head_width


class HopfieldPooling(Associating):
    """Pool a bag of instances x with learned queries: `V Σ_s softmax(β q·K x_s) x_s` in each head.

    K is folded into the queries and V is applied after pooling, so no instance is ever projected:
    a bag costs `O(S · E · heads · queries)`.

    Args:
        embed_dim: E, the width of an instance and of the result.
        num_heads: The number of heads.
        num_queries: None pools `(..., S, E)` to `(..., E)`, and a number Q to `(..., Q, E)`.
        steps: As in `HopfieldAttention`.
        beta: As in `HopfieldAttention`.
        learn_beta: As in `HopfieldAttention`.
        dropout: The share of association weights that training drops.
        separation: As in `retrieve`.

    Examples:
        >>> hop.HopfieldPooling(16, num_heads=4)(torch.randn(3, 1000, 16)).shape
        torch.Size([3, 16])
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int = 1,
        *,
        num_queries: int | None = None,
        steps: int = 1,
        beta: Beta | None = None,
        learn_beta: bool = False,
        dropout: float = 0.0,
        separation: str = "softmax",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        head_dim = head_width(embed_dim, num_heads)
        count = 1 if num_queries is None else check.integer("num_queries", num_queries, 1)
        self.embed_dim, self.num_heads, self.num_queries = embed_dim, num_heads, num_queries
        self.queries, self.key_weight, self.value_weight = (
            nn.Parameter(torch.empty(num_heads, *shape, device=device, dtype=dtype))
            for shape in ((count, head_dim), (head_dim, embed_dim), (head_dim, embed_dim))
        )
        self._draw_heads()
        self.out_proj = nn.Linear(embed_dim, embed_dim, device=device, dtype=dtype)
        self._configure(head_dim, steps, beta, learn_beta, dropout, "dot", separation)

    def reset_parameters(self) -> None:
        """Draw the queries and the projections anew, and give a learned β its first value."""
        self._draw_heads()
        self.out_proj.reset_parameters()
        self._reset_beta()

    def forward(
        self, bag: Tensor, key_padding_mask: Tensor | None = None, need_weights: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Pool `bag`, `(..., S, E)`.

        Args:
            bag: The instances. An empty or fully padded bag gives the output bias.
            key_padding_mask: `(..., S)`, True where there is no instance.
            need_weights: Also return the weights, `(..., heads, S)` or `(..., heads, Q, S)`.
        """
        bag = check.real("bag", bag, self.queries.device)
        if len(check.ends_with("bag", bag, (self.embed_dim,))) == 0:
            raise ValueError(f"bag must have shape (..., S, {self.embed_dim}); pass bag[None]")
        batch, length = bag.shape[:-2], bag.shape[-2]
        instances, mask = bag.reshape(math.prod(batch), 1, length, self.embed_dim), None
        if key_padding_mask is not None:
            mask = additive_mask("key_padding_mask", key_padding_mask, bag)
            if mask.shape != bag.shape[:-1]:
                raise ValueError(
                    f"key_padding_mask must have shape {tuple(bag.shape[:-1])}, one entry for each "
                    f"instance; got {tuple(mask.shape)}"
                )
            mask = mask.reshape(instances.shape[0], 1, 1, length)
        queries = (
            (self.queries @ self.key_weight).flatten(0, 1).expand(instances.shape[0], 1, -1, -1)
        )
        pooled, weights = self._associate(
            queries,
            instances,
            instances,
            need_weights,
            mask,
            feedback=lambda mean: self._folded(self._projected(mean, self.key_weight)),
        )
        own = () if self.num_queries is None else (self.num_queries,)
        output = self.out_proj(
            self._projected(pooled, self.value_weight).transpose(1, 2).flatten(2)
        )
        output = output.reshape(*batch, *own, self.embed_dim)
        if weights is None:
            return output
        return output, weights.reshape(*batch, self.num_heads, *own, length)

    def extra_repr(self) -> str:
        return f"{self.embed_dim}, num_queries={self.num_queries}, {super().extra_repr()}"

    def _draw_heads(self) -> None:
        nn.init.normal_(self.queries)
        for weight in (self.key_weight, self.value_weight):
            nn.init.normal_(weight, std=self.embed_dim**-0.5)

    def _folded(self, queries: Tensor) -> Tensor:
        """`Kᵀq`, with the queries of all heads as rows: `(B, H, Q, D)` to `(B, 1, H·Q, E)`."""
        return torch.einsum("bhqd,hde->bhqe", queries, self.key_weight).flatten(1, 2)[:, None]

    def _projected(self, means: Tensor, weight: Tensor) -> Tensor:
        return torch.einsum(
            "bhqe,hde->bhqd", means[:, 0].unflatten(1, (self.num_heads, -1)), weight
        )

    def _beside_queries(self, beta: Tensor) -> Tensor:
        return beta.repeat_interleave(self.queries.shape[1])[:, None]
