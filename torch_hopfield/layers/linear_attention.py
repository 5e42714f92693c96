import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._support import checks as check
from .._support.registration import Device
from .._support.representation import format_arguments, none_if_default
from .._support.tracing import has_values
from ..fast_weights import Tokens, attend, store_and_recall
from ..hints import AttentionBackend, WritingRule
from .attention_inputs import check_inputs, nested_like, padded
from .fast_weights import PADDING_BELOW, FastWeightLayer, by_head, log_rates, unit
from .masks import additive_mask, zero_masked_nonfinite


class LinearAttention(FastWeightLayer):
    """Linear attention with the call of `nn.MultiheadAttention`, for torch's transformer layers.

    In each head all keys write, `S = Σ r k vᵀ` by Hebb's rule, and then all queries read `Sᵀq`.
    Under `is_causal`, a query reads only the keys up to its own. Queries and keys have unit length,
    and each key chooses its rate r. What is read is normalised, gated and projected.

    Args:
        embed_dim: E, the width of a query and of the output.
        num_heads: The number of matrices.
        rule: As in `hebbian_attention`. "delta" depends on the order of the keys.
        batch_first: Whether input and output are `(B, L, E)` rather than `(L, B, E)`.
        kdim: The width of a key; E by default.
        vdim: The same for a value.
        head_dim: The width of a head; `embed_dim // num_heads` by default.
        ridge: λ of the projection rule.
        backend: As in `hebbian_attention`. Without `is_causal`, Hebb's rule is two products anyway.

    Examples:
        >>> layer = nn.TransformerEncoderLayer(16, 4, batch_first=True)
        >>> layer.self_attn = hop.LinearAttention(16, 4, batch_first=True)
        >>> layer.eval()(torch.randn(2, 5, 16)).shape
        torch.Size([2, 5, 16])
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        *,
        rule: WritingRule = "hebb",
        batch_first: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        head_dim: int | None = None,
        ridge: float = 0.1,
        backend: AttentionBackend = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(embed_dim, num_heads, rule, head_dim, ridge, backend)
        self.batch_first = bool(batch_first)
        self.kdim = embed_dim if kdim is None else check.integer("kdim", kdim, 1)
        self.vdim = embed_dim if vdim is None else check.integer("vdim", vdim, 1)
        sizes = (self.kdim, self.vdim), num_heads, self.head_dim, num_heads
        self._hop_add_projections(*sizes, bias=True, device=device, dtype=dtype)

    # Torch's transformer layers read these three. The first keeps them from their fused kernel.
    _qkv_same_embed_dim = False

    @property
    def in_proj_weight(self) -> Tensor:
        return self.q_proj.weight

    @property
    def in_proj_bias(self) -> Tensor:
        return self.q_proj.bias

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = False,
        attn_mask: Tensor | None = None,
        is_causal: bool = False,
        *,
        average_attn_weights: bool = True,
    ) -> tuple[Tensor, None]:
        """The output, in the shape of `query`, and None in place of the weights.

        Args:
            query: `(L, B, E)`, `(B, L, E)` if `batch_first`, or `(L, E)`.
            key: The same with S rows of `kdim`. Without a batch, all samples share them.
            value: The same with `vdim`.
            key_padding_mask: `(B, S)` or `(S,)`, True for keys that are not written. A float mask
                is as in `HebbianAttention`.
            need_weights: It must be False, since no L × S weights are formed.
            attn_mask: None, or the causal mask.
            is_causal: It needs as many keys as queries, and no mask.
            average_attn_weights: It has no effect without weights.
        """
        if need_weights:
            raise ValueError("linear attention forms no L × S weights; pass need_weights=False")
        if query.is_nested:
            rows, padding = padded(query, key, value, key_padding_mask, attn_mask, self.batch_first)
            output = self.forward(rows, rows, rows, padding, is_causal=is_causal)[0]
            return nested_like(query, output, self.batch_first), None
        check_inputs(self, query, key, value)
        swapped, attends_itself = not self.batch_first, query is key
        query, key, value = (
            x.transpose(0, 1) if swapped and x.ndim == 3 else x for x in (query, key, value)
        )
        causal = _is_causal(attn_mask, is_causal, query, key)
        dtype, mask = check.working_dtype(query.dtype), None
        if key_padding_mask is not None:
            if key.ndim < key_padding_mask.ndim + 1 or key.shape[0] == 1:  # shared keys
                key, value = (
                    x.expand(*key_padding_mask.shape[:-1], *x.shape[-2:]) for x in (key, value)
                )
            mask = log_rates(key, key_padding_mask)
            hidden = (mask == -math.inf)[..., None]
            if attends_itself:
                query = zero_masked_nonfinite(query, mask.reshape(-1, 1, 1, mask.shape[-1]))
            key, value = key.masked_fill(hidden, 0), value.masked_fill(hidden, 0)
        projected = self.q_proj(query), self.k_proj(key), self.v_proj(value), self.gate_proj(key)
        queries, keys, values, gates = (by_head(x.to(dtype), self.num_heads) for x in projected)
        rate = gates.sigmoid() if mask is None else gates.sigmoid() * mask.exp()[..., None, :, None]
        written = [unit(keys), values, rate]
        if causal:
            keys, values, rate = (x.expand(*queries.shape[:-2], -1, -1) for x in written)
            tokens = Tokens(unit(queries), keys, values, rate, None)
            read = attend(tokens, self.rule, self.ridge, None, False, True, self._hop_backend)[0]
        else:
            tokens = Tokens(unit(queries), written[0], values, rate, None)
            read = store_and_recall(tokens, self.rule, self.ridge, self._hop_backend)
        output = self._hop_output(read.transpose(-2, -3), query)
        return output.transpose(0, 1) if swapped and output.ndim == 3 else output, None

    if TYPE_CHECKING:
        __call__ = forward

    def extra_repr(self) -> str:
        widths = {
            name: none_if_default(getattr(self, name), self.embed_dim) for name in ("kdim", "vdim")
        }
        return format_arguments(self, embed_dim=self.embed_dim, num_heads=self.num_heads, **widths)


def _is_causal(mask: Tensor | None, is_causal: bool, query: Tensor, key: Tensor) -> bool:
    if mask is None and not is_causal:
        return False
    length = query.shape[-2]
    if mask is not None:
        fits = mask.shape[-2:] == (length, length) and (is_causal or has_values(mask))
        # With the flag, a GPU is spared the wait.
        if fits and has_values(mask) and (mask.is_cpu or not is_causal):
            mask = additive_mask("attn_mask", mask, query)
            future = torch.ones(length, length, dtype=torch.bool, device=mask.device).triu(1)
            fits = bool(torch.where(future, mask <= PADDING_BELOW, mask == 0).all())
        if not fits:
            raise ValueError(
                "one state serves all queries, so linear attention takes no attn_mask but the "
                "causal one, with is_causal=True; hide keys with key_padding_mask, or use "
                "HopfieldAttention"
            )
    if key.shape[-2] != length:
        raise ValueError(
            f"is_causal needs as many keys as queries, got {key.shape[-2]} and {length}; to decode "
            "with a state, use HebbianAttention"
        )
    return True
