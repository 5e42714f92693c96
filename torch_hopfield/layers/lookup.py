import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Device
from .._support.tensors import fill
from ..hints import Separation, Similarity
from ..retrieval import with_query_nans
from .association import Associating, Beta, head_width, output_width

KEY_SPREAD, PROJECTION_GAIN = 1 / 8, 4.0


class HopfieldLookup(Associating):
    """A learned memory that all samples share: `Vᵀ softmax(β K q)` in each head.

    Args:
        embed_dim: E, the width of the input.
        num_patterns: P, the number of learned key and value pairs.
        num_heads: The number of heads.
        out_features: The width of the output; E by default.
        head_dim: The width of a head; `embed_dim // num_heads` by default.
        tied: Use the keys as the values too, so that the layer retrieves its own patterns.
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

    _hop_starts_diffuse = False

    def __init__(
        self,
        embed_dim: int,
        num_patterns: int,
        num_heads: int = 1,
        *,
        out_features: int | None = None,
        head_dim: int | None = None,
        tied: bool = False,
        steps: int = 1,
        beta: Beta | None = None,
        learn_beta: bool = False,
        dropout: float = 0.0,
        similarity: Similarity = "dot",
        separation: Separation = "softmax",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        head_dim = head_width(embed_dim, num_heads, head_dim)
        count, inner = check.integer("num_patterns", num_patterns, 1), num_heads * head_dim
        self.embed_dim, self.num_heads = embed_dim, num_heads
        self.in_proj = nn.Linear(embed_dim, inner, device=device, dtype=dtype)
        self.keys = nn.Parameter(torch.empty(count, inner, device=device, dtype=dtype))
        self.values = None if tied else nn.Parameter(torch.empty_like(self.keys))
        self.out_proj = nn.Linear(
            inner, output_width(embed_dim, out_features), device=device, dtype=dtype
        )
        self._configure(head_dim, steps, beta, learn_beta, dropout, similarity, separation)
        self._hop_starts_diffuse = beta is None and separation == "softmax"
        self._hop_draw_patterns()

    def reset_parameters(self) -> None:
        """Draw the projections and the patterns anew, and give a learned β its first value."""
        self.in_proj.reset_parameters()
        self.out_proj.reset_parameters()
        self._hop_reset_beta()
        self._hop_draw_patterns()

    def forward(self, query: Tensor, need_weights: bool = False) -> Tensor | tuple[Tensor, Tensor]:
        """From `(..., E)` to `(..., out_features)`, and on request weights `(..., heads, P)`."""
        query = check.real("query", query, self.keys.device)
        batch = check.ends_with("query", query, (self.embed_dim,))
        rows = self.in_proj(query).reshape(math.prod(batch), self.keys.shape[1])
        stored = self.keys if self.values is None else self.values
        queries, keys, values = (self._heads(part[None]) for part in (rows, self.keys, stored))
        found, weights = self._associate(queries, keys, values, need_weights)
        found = with_query_nans(found, queries)[0].transpose(0, 1).reshape(*batch, rows.shape[1])
        output = self.out_proj(found)
        if weights is None:
            return output
        return output, weights[0].transpose(0, 1).reshape(*batch, self.num_heads, len(self.keys))

    def _hop_shown(self) -> dict[str, Any]:
        return {"num_patterns": len(self.keys), "tied": self.values is None} | super()._hop_shown()

    def _hop_draw_patterns(self) -> None:
        """Draw keys and values so that the first outputs have about unit size.

        The mean of P random values is only `1/√P` as long as one of them. If the output started
        that small, training would enlarge it by sharpening the softmax, and a few patterns would
        win every query before the rest had learned. The keys start small and the projection large,
        so that Adam changes the keys faster, relative to their size, than the projection that they
        share.
        """
        nn.init.normal_(self.keys)
        if self.values is not None:
            nn.init.normal_(self.values)
        if not self._hop_starts_diffuse:
            return
        # Tied values also echo a part of the query, which does not shrink with P.
        echo = self.num_heads / (3 * self.keys.shape[1]) if self.values is None else 0
        output_gain = (1 / len(self.keys) + echo) ** -0.5
        if self.values is not None and self.steps == 1:
            self.keys.detach().mul_(KEY_SPREAD)
            self.values.detach().mul_(output_gain / PROJECTION_GAIN)
            output_gain = PROJECTION_GAIN
            _draw_orthogonal(self.in_proj.weight, PROJECTION_GAIN)
        _draw_orthogonal(self.out_proj.weight, output_gain)


def _draw_orthogonal(weight: Tensor, gain: float) -> None:
    """Each output has `gain` times the spread of an input."""
    if not weight.is_meta:
        gain *= max(1, weight.shape[0] / weight.shape[1]) ** 0.5
        drawn = torch.empty(weight.shape, device="cpu", dtype=torch.float32)
        fill(weight, nn.init.orthogonal_(drawn, gain))
