import math

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Device
from ..hints import Separation
from .association import Associating, Beta, head_width, output_width
from .masks import padding_of, zero_masked_nonfinite
from .ragged import Bags, as_rows


class HopfieldPooling(Associating):
    """Pool a bag of instances x with learned queries: `V Σ_s softmax(β q·K x_s) x_s` in each head.

    K is folded into the queries and V is applied after pooling, so no instance is ever projected:
    a bag costs `O(S · E · heads · queries)`.

    Args:
        embed_dim: E, the width of an instance.
        num_heads: The number of heads.
        num_queries: None pools `(..., S, E)` to `(..., E)`, and a number Q to `(..., Q, E)`.
        head_dim: The width of a head; `embed_dim // num_heads` by default.
        out_features: The width of the result; E by default.
        steps: As in `HopfieldAttention`.
        beta: As in `HopfieldAttention`.
        learn_beta: As in `HopfieldAttention`.
        dropout: The share of association weights that training drops.
        separation: As in `retrieve`.

    Examples:
        >>> hop.HopfieldPooling(16, num_heads=4)(torch.randn(3, 1000, 16)).shape
        torch.Size([3, 16])
        >>> hop.HopfieldPooling(16)(torch.randn(5, 16), index=torch.tensor([0, 0, 1, 1, 1])).shape
        torch.Size([2, 16])
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int = 1,
        *,
        num_queries: int | None = None,
        head_dim: int | None = None,
        out_features: int | None = None,
        steps: int = 1,
        beta: Beta | None = None,
        learn_beta: bool = False,
        dropout: float = 0.0,
        separation: Separation = "softmax",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        head_dim = head_width(embed_dim, num_heads, head_dim)
        count = 1 if num_queries is None else check.integer("num_queries", num_queries, 1)
        self.embed_dim, self.num_heads, self.num_queries = embed_dim, num_heads, num_queries
        self.queries, self.key_weight, self.value_weight = (
            nn.Parameter(torch.empty(num_heads, *shape, device=device, dtype=dtype))
            for shape in ((count, head_dim), (head_dim, embed_dim), (head_dim, embed_dim))
        )
        self._hop_draw_heads()
        self.out_proj = nn.Linear(
            num_heads * head_dim, output_width(embed_dim, out_features), device=device, dtype=dtype
        )
        self._configure(head_dim, steps, beta, learn_beta, dropout, "dot", separation)

    def reset_parameters(self) -> None:
        """Draw the queries and the projections anew, and give a learned β its first value."""
        self._hop_draw_heads()
        self.out_proj.reset_parameters()
        self._hop_reset_beta()

    def forward(
        self,
        bag: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = False,
        *,
        index: Tensor | None = None,
        num_bags: int | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Pool `bag`, `(..., S, E)`, or B bags of unequal length without padding them.

        Args:
            bag: The instances: a tensor, a nested tensor `(B, ·, E)`, or rows `(R, E)` with an
                `index`. An empty or fully padded bag gives the output bias.
            key_padding_mask: `(..., S)`, True where there is no instance.
            need_weights: Also return the weights, `(..., heads, S)` or `(..., heads, Q, S)`.
                For unequal bags they are `(R, heads)` or `(R, heads, Q)`, row by row.
            index: `(R,)`, the bag of each row, in any order.
            num_bags: B. By default the largest index plus one, which a GPU has to wait for.
        """
        if index is not None or num_bags is not None or getattr(bag, "is_nested", False):
            if key_padding_mask is not None:
                raise ValueError("unequal bags have no padding; leave those rows out instead")
            rows, bags = as_rows(bag, index, num_bags, self.embed_dim, self.queries.device)
            both = self._hop_pool_rows(rows, bags)
            return both if need_weights else both[0]
        bag = check.real("bag", bag, self.queries.device)
        if len(check.ends_with("bag", bag, (self.embed_dim,))) == 0:
            raise ValueError(f"bag must have shape (..., S, {self.embed_dim}); pass bag[None]")
        batch, length = bag.shape[:-2], bag.shape[-2]
        instances, mask = bag.reshape(math.prod(batch), length, self.embed_dim), None
        if key_padding_mask is not None:
            mask = padding_of(bag, key_padding_mask, "instance")
            mask = mask.reshape(instances.shape[0], 1, 1, length)
        instances = zero_masked_nonfinite(instances, mask)[:, None]
        queries = (
            (self.queries @ self.key_weight).flatten(0, 1).expand(instances.shape[0], 1, -1, -1)
        )
        # CUDA's fused kernel gives each bag one block, however large it is. Two products use the
        # whole device, and their scores are smaller than the bag.
        explicit = need_weights or (not bag.is_cpu and queries.shape[2] <= self.embed_dim)
        pooled, weights = self._associate(
            queries, instances, instances, explicit, mask, feedback=self._hop_next_queries
        )
        output = self._hop_read_out(pooled, batch)
        if weights is None or not need_weights:
            return output
        return output, weights.reshape(*batch, self.num_heads, *self._hop_query_axis(), length)

    def _hop_pool_rows(self, rows: Tensor, bags: Bags) -> tuple[Tensor, Tensor]:
        beta = self._beta(rows.device, rows.dtype)
        beta = self._hop_per_query(beta)[:, 0] if isinstance(beta, Tensor) else beta
        scores = rows @ (self.queries @ self.key_weight).flatten(0, 1).T
        for _ in range(self.steps - 1):
            means = bags.means(rows, bags.weigh(beta * scores, self.separation))
            scores = bags.scores(rows, self._hop_next_queries(means[:, None])[:, 0])
        weights = bags.weigh(beta * scores, self.separation).to(rows.dtype)
        weights = nn.functional.dropout(weights, self.dropout, self.training)
        output = self._hop_read_out(bags.means(rows, weights)[:, None], (bags.count,))
        return output, torch.unflatten(weights, 1, (self.num_heads, *self._hop_query_axis()))

    def _hop_query_axis(self) -> tuple[int, ...]:
        return () if self.num_queries is None else (self.num_queries,)

    def _hop_read_out(self, means: Tensor, batch: tuple[int, ...]) -> Tensor:
        output = self.out_proj(
            self._hop_projected(means, self.value_weight).transpose(1, 2).flatten(2)
        )
        return output.reshape(*batch, *self._hop_query_axis(), output.shape[-1])

    def _hop_draw_heads(self) -> None:
        nn.init.normal_(self.queries)
        for weight in (self.key_weight, self.value_weight):
            nn.init.normal_(weight, std=self.embed_dim**-0.5)

    def _hop_next_queries(self, means: Tensor) -> Tensor:
        """`KᵀK` on what each query has pooled. All heads' queries are rows: `(B, 1, H·Q, E)`."""
        queries = self._hop_projected(means, self.key_weight)
        return torch.einsum("bhqd,hde->bhqe", queries, self.key_weight).flatten(1, 2)[:, None]

    def _hop_projected(self, means: Tensor, weight: Tensor) -> Tensor:
        return torch.einsum(
            "bhqe,hde->bhqd", torch.unflatten(means[:, 0], 1, (self.num_heads, -1)), weight
        )

    def _hop_per_query(self, beta: Tensor) -> Tensor:
        return beta.repeat_interleave(self.queries.shape[1])[:, None]
