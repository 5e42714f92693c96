from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support.checkpoint import Saved
from .._support.representation import none_if_default
from .._support.tracing import has_values
from ..hints import Separation, Similarity
from ..retrieval import causal_mask
from .association import Associating, Beta, head_width, output_width
from .attention_inputs import check_inputs, nested_like, padded
from .masks import joint_mask, zero_masked_nonfinite


class HopfieldAttention(Associating, nn.MultiheadAttention):
    """Attention whose queries first settle among the keys: `q ← Kᵀ softmax(β K q)` in each head.

    The last step reads out the values, so one step is `nn.MultiheadAttention`. This takes that
    layer's arguments, loads its `state_dict`, and replaces it in torch's transformer layers. Pass
    `need_weights=False` when calling it, and no `L × S` matrix is kept. Unbatched keys and values
    `(S, E)`, or a batch of one, are a memory that all samples share.

    Args:
        steps: The number of updates. Weights that were trained for one step do not suit more: train
            them again, or keep 1.
        beta: The inverse temperature, one number or one per head. By default `1/√head_dim`, and
            `√head_dim` for cosine similarity.
        learn_beta: Train β, starting from `beta`.
        similarity: As in `retrieve`.
        separation: As in `retrieve`. The sparse maps need the whole score matrix.
        head_dim: The width of a head; `embed_dim // num_heads` by default.
        out_features: The width of the output; `embed_dim` by default.

    Examples:
        >>> layer = nn.TransformerEncoderLayer(16, 4, batch_first=True)
        >>> layer.self_attn = hop.HopfieldAttention(16, 4, batch_first=True, steps=3)
        >>> layer(torch.randn(2, 5, 16)).shape
        torch.Size([2, 5, 16])
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        steps: int = 1,
        beta: Beta | None = None,
        learn_beta: bool = False,
        similarity: Similarity = "dot",
        separation: Separation = "softmax",
        head_dim: int | None = None,
        out_features: int | None = None,
    ) -> None:
        head_dim = head_width(embed_dim, num_heads, head_dim)
        width = output_width(embed_dim, out_features)
        as_torch = head_dim * num_heads == width == embed_dim
        super().__init__(
            embed_dim, num_heads if as_torch else 1, dropout, bias, add_bias_kv, add_zero_attn,
            kdim, vdim, batch_first, device if as_torch else "meta", dtype,
        )  # fmt: skip
        if not as_torch:
            self.num_heads, self.head_dim = num_heads, head_dim
            self._hop_widen(width, device, dtype)
        self._configure(head_dim, steps, beta, learn_beta, dropout, similarity, separation)
        self.register_forward_pre_hook(_insist_on_forward)

    def reset_parameters(self) -> None:
        """Draw the projections anew, and give a learned β its first value."""
        self.out_proj.reset_parameters()
        self._reset_parameters()
        self._hop_reset_beta()

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """As `nn.MultiheadAttention.forward`; the weights are those of the last step.

        `is_causal` hides the future on top of whatever `attn_mask` hides, and needs no mask.
        Query i then sees the keys up to i. If there are more or fewer keys than queries, as with a
        cache, an `attn_mask` alone says which are the future. A query that may see no key
        retrieves zeros.
        """
        if query.is_nested:
            rows, padding = padded(query, key, value, key_padding_mask, attn_mask, self.batch_first)
            options = need_weights, None, average_attn_weights, is_causal
            output, weights = self.forward(rows, rows, rows, padding, *options)
            return nested_like(query, output, self.batch_first), weights
        check_inputs(self, query, key, value)
        (batch, length), count = (
            self._hop_by_sample(query).shape[:2],
            self._hop_by_sample(key).shape[1],
        )
        sizes = batch, self.num_heads, length, count
        is_causal = is_causal and (attn_mask is None or length == count)
        mask = joint_mask(attn_mask, key_padding_mask, sizes, query)
        clean = zero_masked_nonfinite(key, mask, self.batch_first)
        value = clean if value is key else zero_masked_nonfinite(value, mask, self.batch_first)
        projected = self._project(clean if query is key else query, clean, value)
        queries, keys, values = (self._heads(self._hop_by_sample(rows)) for rows in projected)
        mask = None if mask is None else mask.to(queries.dtype)
        extended = self.bias_k is not None or self.add_zero_attn
        causal = (
            is_causal and key_padding_mask is None and not extended and _is_at_most_causal(mask)
        )
        if causal:
            mask = None
        elif is_causal:
            future = causal_mask(*sizes[2:], queries)
            mask = future if mask is None else mask + future
        if extended:
            keys, values = self._extend(keys, self.bias_k), self._extend(values, self.bias_v)
            mask = None if mask is None else F.pad(mask, (0, keys.shape[2] - sizes[3]))
        keys, values = (part.expand(queries.shape[0], -1, -1, -1) for part in (keys, values))
        output, weights = self._associate(queries, keys, values, need_weights, mask, causal)
        if weights is not None and average_attn_weights:
            weights = weights.mean(1)
        output = output.transpose(1, 2) if self.batch_first else output.permute(2, 0, 1, 3)
        output = self.out_proj(output.flatten(2))
        if query.ndim == 2:
            return output.squeeze(
                0 if self.batch_first else 1
            ), None if weights is None else weights[0]
        return output, weights

    if TYPE_CHECKING:
        __call__ = forward

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if _insist_on_forward not in self._forward_pre_hooks.values():
            self._qkv_same_embed_dim = self.in_proj_weight is not None
            self.register_forward_pre_hook(_insist_on_forward)

    def _hop_shown(self) -> dict[str, Any]:
        return super()._hop_shown() | {
            "bias": self.in_proj_bias is not None,
            "add_bias_kv": self.bias_k is not None,
            "kdim": none_if_default(self.kdim, self.embed_dim),
            "vdim": none_if_default(self.vdim, self.embed_dim),
        }

    def _hop_widen(
        self, width: int, device: torch.device | str | None, dtype: torch.dtype | None
    ) -> None:
        """Resize the parameters for a `head_dim` or `out_features` that torch's layer lacks."""
        inner = self.num_heads * self.head_dim
        for name, old in list(self.named_parameters(recurse=False)):
            shape, axis = list(old.shape), -1 if name.startswith("bias_") else 0
            shape[axis] = shape[axis] // self.embed_dim * inner
            setattr(self, name, nn.Parameter(torch.empty(shape, device=device, dtype=dtype)))
        self.out_proj = type(self.out_proj)(
            inner, width, self.in_proj_bias is not None, device, dtype
        )
        self._reset_parameters()

    def _project(self, query: Tensor, key: Tensor, value: Tensor) -> tuple[Tensor, ...]:
        if self.in_proj_weight is None:
            weights = self.q_proj_weight, self.k_proj_weight, self.v_proj_weight
        elif query is key is value:
            return F.linear(query, self.in_proj_weight, self.in_proj_bias).chunk(3, -1)
        else:
            weights = self.in_proj_weight.chunk(3)
        biases = (None,) * 3 if self.in_proj_bias is None else self.in_proj_bias.chunk(3)
        return tuple(
            F.linear(*parts) for parts in zip((query, key, value), weights, biases, strict=True)
        )

    def _hop_by_sample(self, rows: Tensor) -> Tensor:
        if rows.ndim == 2:
            return rows[None]
        return rows if self.batch_first else rows.transpose(0, 1)

    def _extend(self, rows: Tensor, learned: Tensor | None) -> Tensor:
        if learned is not None:
            extra = self._heads(learned.to(rows.dtype)).expand(rows.shape[0], -1, -1, -1)
            rows = torch.cat([rows, extra], 2)
        return F.pad(rows, (0, 0, 0, int(self.add_zero_attn)))

    def _hop_description(self) -> dict[str, Any]:
        return {"learn_beta": self.log_beta is not None}

    def _optional_keys(self, description: Saved, saved: Saved) -> tuple[str, ...]:
        """A checkpoint of torch's layer has no β, and leaves this one's as it is."""
        learned = description.get("learn_beta", "version" in self._hop_described_in_entries(saved))
        return () if learned or "log_beta" in saved else ("log_beta",)

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        if self.log_beta is not None and self._optional_keys(description, saved):
            own = self.log_beta.detach()
            if own.is_meta:
                own = self._hop_given_beta.value.log().to(saved.get("out_proj.weight", own))
            saved["log_beta"] = own
        return saved


def _insist_on_forward(module: nn.Module, inputs: Any) -> None:
    """A hook that does nothing. Without any, torch's encoder layer skips `forward` in eval mode."""


def _is_at_most_causal(mask: Tensor | None) -> bool:
    """Whether `mask` adds nothing to causality, so that the faster causal kernel can stand in."""
    return mask is None or (has_values(mask) and not mask.requires_grad and not mask.tril().any())
