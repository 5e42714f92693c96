import math
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device
from .._support.representation import format_arguments, none_if_default
from .association import head_width
from .masks import MASKED_BELOW, padding_of


class _Pairs(NamedTuple):
    """Which tokens exist `(B, L, 1)`, which have a partner `(B, 1, L)`, and the mask on scores."""

    present: Tensor
    partnered: Tensor
    mask: Tensor


class EnergyTransformer(Checkpointed):
    """Tokens that descend one energy of attention and memory (Hoover et al., 2023).

    With `g = LayerNorm(x)`, keys `K = W_K g` and queries `Q = W_Q g` in each head h,

        E = −(1/β) Σ_h Σ_C ln Σ_(B≠C) exp(β K_hB·Q_hC) − ½ Σ_C Σ_μ relu(ξ_μ·g_C)²,

    and each step is `x ← x − α ∂E/∂g`. A sample whose energy would rise skips that step and goes on
    with a quarter of its α, so the energy never rises, whatever the weights.

    Args:
        embed_dim: E, the width of a token.
        num_heads: The number of heads.
        num_patterns: The number of memories ξ.
        steps: The number of updates.
        step_size: α.
        head_dim: The width of a head; `embed_dim // num_heads` by default. β is `1/√head_dim`.

    Examples:
        >>> layer, tokens = hop.EnergyTransformer(16, 4, 32), torch.randn(2, 5, 16)
        >>> layer.energy(layer(tokens)) < layer.energy(tokens)
        tensor([True, True])
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        num_patterns: int,
        *,
        steps: int = 12,
        step_size: float = 0.1,
        head_dim: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.head_dim = head_width(embed_dim, num_heads, head_dim)
        self.embed_dim, self.num_heads = embed_dim, num_heads
        self.steps = check.integer("steps", steps, 1)
        self.step_size = check.positive("step_size", step_size)
        projection = num_heads * self.head_dim, embed_dim
        memories = check.integer("num_patterns", num_patterns, 1), embed_dim
        self.key_weight, self.query_weight, self.patterns, self.log_gain, self.bias = (
            nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
            for shape in (projection, projection, memories, (1,), (embed_dim,))
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the projections and the memories anew, and reset the normalisation."""
        for weight in (self.key_weight, self.query_weight, self.patterns):
            nn.init.normal_(weight, std=max(weight.shape) ** -0.5)
        nn.init.zeros_(self.log_gain)
        nn.init.zeros_(self.bias)

    def normalize(self, tokens: Tensor) -> Tensor:
        """g: a LayerNorm with one positive gain, which makes `−∂E/∂g` a direction of descent."""
        gain = self._hop_read("log_gain").exp()
        return F.layer_norm(tokens, (self.embed_dim,)) * gain + self._hop_read("bias")

    def forward(self, tokens: Tensor, key_padding_mask: Tensor | None = None) -> Tensor:
        """Descend, from `(..., L, E)` to the same.

        `key_padding_mask` `(..., L)` is True for padding, which has no effect and is not changed.
        Floats are added to a token's scores as a key, and from −9,000 down they mean padding.
        """
        tokens, rows, pairs = self._hop_checked(tokens, key_padding_mask)
        energy, slope = self._evaluate(rows, pairs)
        size = torch.full_like(rows[:, :1, :1], self.step_size)
        for _ in range(self.steps):
            moved = rows - size * slope.to(rows.dtype)
            new_energy, new_slope = self._evaluate(moved, pairs)
            rises = new_energy > energy
            energy, rises = torch.where(rises, energy, new_energy), rises[:, None, None]
            rows, slope = torch.where(rises, rows, moved), torch.where(rises, slope, new_slope)
            size = torch.where(rises, size / 4, size)
        return torch.where(pairs.present, rows, tokens.reshape(rows.shape)).reshape(tokens.shape)

    if TYPE_CHECKING:
        __call__ = forward

    def energy(self, tokens: Tensor, key_padding_mask: Tensor | None = None) -> Tensor:
        """E, from `(..., L, E)` to `(...)`."""
        tokens, rows, pairs = self._hop_checked(tokens, key_padding_mask)
        return self._evaluate(rows, pairs)[0].reshape(tokens.shape[:-2])

    def extra_repr(self) -> str:
        sizes = {"num_heads": self.num_heads, "num_patterns": len(self.patterns)}
        head_dim = none_if_default(self.head_dim, self.embed_dim / self.num_heads)
        return format_arguments(self, embed_dim=self.embed_dim, **sizes, head_dim=head_dim)

    def _hop_checked(self, tokens: Tensor, padding: Tensor | None) -> tuple[Tensor, Tensor, _Pairs]:
        tokens = check.real("tokens", tokens, self.patterns.device)
        if len(check.ends_with("tokens", tokens, (self.embed_dim,))) == 0:
            raise ValueError(
                f"tokens must have shape (..., L, {self.embed_dim}); pass tokens[None]"
            )
        rows = tokens.reshape(math.prod(tokens.shape[:-2]), *tokens.shape[-2:])
        shifts = torch.zeros_like(rows[..., 0])
        if padding is not None:
            shifts = padding_of(tokens, padding, "token").reshape(shifts.shape)
        present = ~(shifts <= MASKED_BELOW)
        places = torch.arange(rows.shape[1], device=rows.device)
        allowed = present[:, :, None] & present[:, None] & (places[:, None] != places)
        partnered = allowed.any(-1)
        hidden = ~allowed & partnered[..., None]
        mask = torch.where(hidden, -math.inf, torch.where(present, shifts, 0)[:, None])
        pairs = _Pairs(present[..., None], partnered[:, None], mask[:, None])
        return tokens, torch.where(pairs.present, rows, 0), pairs

    def _evaluate(self, rows: Tensor, pairs: _Pairs) -> tuple[Tensor, Tensor]:
        """E `(B,)` and `∂E/∂g` `(B, L, E)`."""
        normal, beta = self.normalize(rows), self.head_dim**-0.5
        wide, patterns = check.working_dtype(rows.dtype), self._hop_read("patterns")
        weight = torch.cat([self._hop_read("query_weight"), self._hop_read("key_weight")])
        heads = torch.unflatten(F.linear(normal, weight), -1, (2, self.num_heads, self.head_dim))
        queries, keys = heads.permute(2, 0, 3, 1, 4).unbind()
        scores = (beta * queries @ keys.mT + pairs.mask).to(wide)
        totals = scores.logsumexp(-1)
        attention = ((scores - totals[..., None]).exp() * pairs.partnered[..., None]).to(keys.dtype)
        pulls = torch.stack([attention @ keys, attention.mT @ queries]).permute(1, 3, 0, 2, 4)
        active = F.linear(normal, patterns).relu() * pairs.present
        of_memory = active.to(wide).square().sum((1, 2)) / 2
        energy = (totals * pairs.partnered).sum((1, 2)) / beta + of_memory
        return -energy, -(pulls.flatten(2) @ weight + active @ patterns)
