"""What the layers of linear attention share: their projections, their masks and their read-out."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import keep_initialisation
from .._support.tracing import has_values
from ..fast_weights import BACKENDS, RULES, flash
from ..hints import AttentionBackend, WritingRule
from .association import head_width
from .masks import padding_of

# A float mask is added to the logarithm of a rate. From here down, that is lost in rounding.
PADDING_BELOW = -16.0


class FastWeightLayer(Checkpointed):
    _hop_backend = "auto"

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        rule: WritingRule,
        head_dim: int | None,
        ridge: float,
        backend: AttentionBackend,
    ) -> None:
        super().__init__()
        self.head_dim = head_width(embed_dim, num_heads, head_dim)
        self.embed_dim, self.num_heads = embed_dim, num_heads
        self.rule, self.ridge = check.choice("rule", rule, RULES), check.positive("ridge", ridge)
        self._hop_backend = check.choice("backend", backend, BACKENDS)
        if backend == "fla":
            flash.check_rule(rule, self.head_dim)

    def _hop_add_projections(
        self,
        inputs: tuple[int, int],
        states: int,
        value_dim: int,
        gates: int,
        bias: bool,
        **where: Any,
    ) -> None:
        """`inputs` are the widths before the keys and values, and `states` counts their heads."""
        width, read = self.embed_dim, self.num_heads * value_dim
        self.q_proj = nn.Linear(width, self.num_heads * self.head_dim, bias, **where)
        self.k_proj = nn.Linear(inputs[0], states * self.head_dim, bias, **where)
        self.v_proj = nn.Linear(inputs[1], states * value_dim, bias, **where)
        self.gate_proj = nn.Linear(inputs[0], gates, **where)
        self.out_gate = nn.Linear(width, read, **where)
        self.out_proj = nn.Linear(read, width, bias, **where)
        keep_initialisation(*self.children())

    def _hop_output(self, read: Tensor, x: Tensor) -> Tensor:
        """What the heads have `read`, `(..., L, heads, width)`: normalised, gated and projected."""
        # The addend leaves a weak recall weak, where a plain RMS norm would blow it up.
        read = read * (read.square().mean(-1, keepdim=True) + 0.1).rsqrt()
        return self.out_proj(2 * self.out_gate(x).sigmoid() * read.flatten(-2).to(x.dtype))

    def _hop_description(self) -> dict[str, Any]:
        return {"rule": self.rule}

    def _hop_check_description(self, description: Any, saved: Any) -> None:
        super()._hop_check_description(description, saved)
        if description.get("rule", self.rule) != self.rule:
            raise self._mismatch(f"has rule={description['rule']} where this has rule={self.rule}")


def log_rates(rows: Tensor, key_padding_mask: Tensor) -> Tensor:
    """What a mask adds to the logarithm of each token's rate. For padding it is −∞."""
    mask = padding_of(rows, key_padding_mask, "token")
    if mask.is_cpu and has_values(mask) and (mask > 0).any():
        raise ValueError(
            "a float key_padding_mask is added to the logarithm of the rate, so it cannot be "
            "positive. If 1 marks a real token, pass mask == 0; if it marks padding, mask.bool()"
        )
    # An accelerator would have to wait to look, so there such a mask shows as NaN.
    return mask.masked_fill(mask <= PADDING_BELOW, -math.inf).masked_fill(mask > 0, math.nan)


def unit(rows: Tensor) -> Tensor:
    return rows * (rows.square().sum(-1, keepdim=True) + 1e-6).rsqrt()


def by_head(rows: Tensor, heads: int) -> Tensor:
    """From `(..., L, heads · width)` to `(..., heads, L, width)`."""
    return torch.unflatten(rows, -1, (heads, rows.shape[-1] // heads)).transpose(-2, -3)
