import math

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.holding import Device
from .association import Associating, Beta, head_width, tainted


class HopfieldLookup(Associating):
    """A learned memory that all samples share: `Vᵀ softmax(β K q)` in each head.

    Args:
        embed_dim: E, the width of the input.
        num_patterns: P, the number of learned key and value pairs.
        num_heads: The number of heads.
        out_features: The width of the output; E by default.
        steps: As in `HopfieldAttention`.
        beta: As in `HopfieldAttention`.
        learn_beta: As in `HopfieldAttention`.
        dropout: The share of association weights that training drops.
        similarity: As in `retrieve`.
        separation: As in `retrieve`.

    Examples:
        >>> hop.HopfieldLookup(16, 100, out_features=10)(torch.randn(3, 16)).shape
        torch.Size([3, 10])
    """

    def __init__(
        self,
        embed_dim: int,
        num_patterns: int,
        num_heads: int = 1,
        *,
        out_features: int | None = None,
        steps: int = 1,
        beta: Beta | None = None,
        learn_beta: bool = False,
        dropout: float = 0.0,
        similarity: str = "dot",
        separation: str = "softmax",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        head_dim = head_width(embed_dim, num_heads)
        count = check.integer("num_patterns", num_patterns, 1)
        width = (
            embed_dim if out_features is None else check.integer("out_features", out_features, 1)
        )
        self.embed_dim, self.num_heads = embed_dim, num_heads
        self.in_proj = nn.Linear(embed_dim, embed_dim, device=device, dtype=dtype)
        self.keys = nn.Parameter(torch.randn(count, embed_dim, device=device, dtype=dtype))
        self.values = nn.Parameter(torch.randn(count, embed_dim, device=device, dtype=dtype))
        self.out_proj = nn.Linear(embed_dim, width, device=device, dtype=dtype)
        self._configure(head_dim, steps, beta, learn_beta, dropout, similarity, separation)

    def reset_parameters(self) -> None:
        """Draw the projections and the patterns anew, and give a learned β its first value."""
        self.in_proj.reset_parameters()
        nn.init.normal_(self.keys)
        nn.init.normal_(self.values)
        self.out_proj.reset_parameters()
        self._reset_beta()

    def forward(self, query: Tensor, need_weights: bool = False) -> Tensor | tuple[Tensor, Tensor]:
        """From `(..., E)` to `(..., out_features)`, and on request weights `(..., heads, P)`."""
        query = check.real("query", query, self.keys.device)
        batch = check.ends_with("query", query, (self.embed_dim,))
        rows = self.in_proj(query).reshape(math.prod(batch), self.embed_dim)
        queries, keys, values = (self._heads(part[None]) for part in (rows, self.keys, self.values))
        found, weights = self._associate(queries, keys, values, need_weights)
        output = self.out_proj(tainted(found, queries)[0].transpose(0, 1).reshape(query.shape))
        if weights is None:
            return output
        return output, weights[0].transpose(0, 1).reshape(*batch, self.num_heads, len(self.keys))

    def extra_repr(self) -> str:
        return f"{self.embed_dim}, num_patterns={len(self.keys)}, {super().extra_repr()}"
