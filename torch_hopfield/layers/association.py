"""The update of modern Hopfield networks, which all the attention-like layers share."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.holding import Constant
from .._support.precision import full_precision
from .._support.tensors import fill
from .._support.tracing import has_values
from .separation import SEPARATIONS
from .shortlist import shortlisted

SIMILARITIES = ("dot", "cosine", "euclidean")

Beta = float | Sequence[float] | Tensor


def associate(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    *,
    beta: float | Tensor,
    steps: int,
    similarity: str,
    separation: str,
    mask: Tensor | None = None,
    causal: bool = False,
    dropout: float = 0.0,
    need_weights: bool = False,
    feedback: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Move `query` `(B, H, L, D)` among `keys` `(B, H, S, D)`; the last step reads out `values`.

    `mask` is added to the scores, and a query that may see nothing retrieves zeros. `dropout` acts
    on the last step. `feedback` turns what a step retrieved into the next query.
    """
    dtype = values.dtype
    # Squared lengths need more range and more digits than half precision has, and so do scores
    # that no fused kernel keeps in single precision.
    explicit = need_weights or separation != "softmax"
    coarse = query.dtype == torch.float16 and explicit
    with full_precision(query.device) if similarity == "euclidean" or coarse else nullcontext():
        if similarity == "euclidean" or coarse:
            wide = check.working_dtype(query.dtype)
            query, keys, values = query.to(wide), keys.to(wide), values.to(wide)
            mask = None if mask is None else mask.to(wide)
        origin = _origin(keys, mask, causal) if similarity == "euclidean" else None
        compared = _comparable_keys(keys, similarity, origin)
        for _ in range(steps - 1):
            query = _comparable_query(query, similarity, origin)
            query = _attend(query, compared, keys, beta, separation, mask, causal, 0.0, False)[0]
            query = query if feedback is None else feedback(query)
        query = _comparable_query(query, similarity, origin)
        found, weights = _attend(
            query, compared, values, beta, separation, mask, causal, dropout, need_weights
        )
    if similarity == "euclidean" or coarse:
        return found.to(dtype), None if weights is None else weights.to(dtype)
    return found, weights


def tainted(found: Tensor, query: Tensor) -> Tensor:
    """`found`, but NaN for a query that is not finite: the fused kernel may give that zeros."""
    return found + (0 * query.detach()).sum(-1, keepdim=True).to(found.dtype)


def causal_mask(queries: int, keys: int, like: Tensor) -> Tensor:
    return like.new_full((queries, keys), -math.inf).triu(1)


def additive_mask(name: str, mask: Tensor, like: Tensor) -> Tensor:
    """Torch's two kinds of mask as one: True, for "hidden", becomes −∞."""
    mask = check.real(name, mask, like.device)
    if mask.dtype == torch.bool:
        return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -math.inf)
    if not mask.is_floating_point():
        raise TypeError(f"{name} must be boolean or floating, got {mask.dtype}; call .bool()")
    return mask.to(like.dtype)


def padding_of(rows: Tensor, padding: Tensor, noun: str) -> Tensor:
    """The `key_padding_mask` of `rows` `(..., S, E)`, checked and made additive."""
    mask = additive_mask("key_padding_mask", padding, rows)
    if mask.shape != rows.shape[:-1]:
        raise ValueError(
            f"key_padding_mask must have shape {tuple(rows.shape[:-1])}, one entry for each "
            f"{noun}; got {tuple(mask.shape)}"
        )
    return mask


def joint_mask(
    pairs: Tensor | None,
    padding: Tensor | None,
    sizes: tuple[int, int, int, int],
    like: Tensor,
    names: tuple[str, str] = ("attn_mask", "key_padding_mask"),
) -> Tensor | None:
    """Attention's two masks as one, to be added to scores of `sizes`, `(B, H, L, S)`."""
    batch, heads, queries, keys = sizes
    if pairs is not None:
        pairs = additive_mask(names[0], pairs, like)
        _check_shape(names[0], pairs, (queries, keys), (batch * heads, queries, keys))
        pairs = torch.unflatten(pairs, 0, (batch, heads)) if pairs.ndim == 3 else pairs
    if padding is None:
        return pairs
    padding = additive_mask(names[1], padding, like)
    _check_shape(names[1], padding, (batch, keys), (1, keys), (keys,))
    padding = torch.atleast_2d(padding)[:, None, None]
    return padding if pairs is None else pairs + padding


def _check_shape(name: str, mask: Tensor, *allowed: tuple[int, ...]) -> None:
    if tuple(mask.shape) not in allowed:
        raise ValueError(
            f"{name} must have shape {allowed[0]} or {allowed[-1]}, got {tuple(mask.shape)}"
        )


def _origin(keys: Tensor, mask: Tensor | None, causal: bool) -> Tensor:
    """An origin among the keys, so that distances lose no digits when the data is far from zero."""
    keys = keys.detach()
    if mask is None or keys.shape[-2] == 0:
        # Under a causal mask, later keys must not affect earlier queries even through rounding.
        return (
            keys[..., :1, :].sum(-2, True) if causal or keys.shape[-2] == 0 else keys.mean(-2, True)
        )
    seen = (mask > -math.inf).any(-2, keepdim=True).expand(*keys.shape[:-2], 1, -1)
    return keys.gather(-2, seen.int().argmax(-1, True).expand(*keys.shape[:-2], 1, keys.shape[-1]))


def _comparable_keys(keys: Tensor, similarity: str, origin: Tensor | None) -> Tensor:
    """Every similarity is a dot product, up to a constant for each query."""
    if origin is not None:
        keys = keys - origin
        return torch.cat([keys, keys.square().sum(-1, keepdim=True) / -2], -1)
    return unit(keys) if similarity == "cosine" else keys


def _comparable_query(query: Tensor, similarity: str, origin: Tensor | None) -> Tensor:
    if origin is not None:
        return F.pad(query - origin, (0, 1), value=1.0)
    return unit(query) if similarity == "cosine" else query


def unit(vectors: Tensor) -> Tensor:
    length = vectors.norm(dim=-1, keepdim=True, dtype=check.working_dtype(vectors.dtype))
    return (vectors / torch.where(length > 0, length, 1)).to(vectors.dtype)


def _attend(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    beta: float | Tensor,
    separation: str,
    mask: Tensor | None,
    causal: bool,
    dropout: float,
    need_weights: bool,
) -> tuple[Tensor, Tensor | None]:
    if isinstance(beta, Tensor):
        query, beta = query * beta.to(query.dtype), 1.0
    if separation == "softmax" and not need_weights and query.numel() and keys.numel():
        # The fused kernel needs equal widths; otherwise torch keeps the whole score matrix.
        # On CUDA they must also be multiples of 8.
        width, padded = values.shape[-1], max(values.shape[-1], keys.shape[-1])
        padded = padded if keys.is_cpu else -(-padded // 8) * 8
        query, keys, values = (_widened(part, padded) for part in (query, keys, values))
        fused = F.scaled_dot_product_attention(
            query, keys, values, mask, dropout, is_causal=causal, scale=beta
        )
        return fused[..., :width], None
    plain = mask is None and not (causal or dropout or need_weights or separation == "softmax")
    if plain and has_values(query) and keys.shape[:2] == (1, 1) and query.numel() > 0:
        rows = (beta * query).reshape(-1, query.shape[-1])
        found = shortlisted(rows, keys[0, 0], values[0, 0], lambda x: _weigh(x, separation, None))
        if found is not None:
            return found.reshape(*query.shape[:-1], values.shape[-1]), None
    scores = (beta * query) @ keys.mT
    if causal:
        mask = causal_mask(query.shape[-2], keys.shape[-2], scores)
    weights = F.dropout(_weigh(scores, separation, mask).to(values.dtype), dropout)
    return weights @ values, weights if need_weights else None


def _widened(rows: Tensor, width: int) -> Tensor:
    return rows if rows.shape[-1] == width else F.pad(rows, (0, width - rows.shape[-1]))


def _weigh(scores: Tensor, separation: str, mask: Tensor | None) -> Tensor:
    if scores.numel() == 0:
        return scores
    scores = scores.to(check.working_dtype(scores.dtype))
    if mask is None:
        return SEPARATIONS[separation](scores)
    sighted = (mask > -math.inf).any(-1, keepdim=True)
    return SEPARATIONS[separation](scores + torch.where(sighted, mask, 0)) * sighted


class Associating(Checkpointed):
    """The settings of `associate`, as a module holds them."""

    num_heads: int
    log_beta: Tensor | None

    @property
    def beta(self) -> Tensor:
        """The inverse temperature of each head, `(num_heads,)`."""
        device, dtype = check.placement(self)
        beta = self._beta(device or torch.device("cpu"), dtype)
        return torch.as_tensor(beta, device=device, dtype=dtype).expand(self.num_heads)

    @property
    def fixed_beta(self) -> Tensor | None:
        """`beta`, if it is not learned and differs between the heads."""
        return None if self.log_beta is not None or self._shared_beta else self.beta

    def extra_repr(self) -> str:
        return (
            f"num_heads={self.num_heads}, steps={self.steps}, similarity={self.similarity!r}, "
            f"separation={self.separation!r}, learn_beta={self.log_beta is not None}"
        )

    def _configure(
        self,
        head_dim: int,
        steps: int,
        beta: Beta | None,
        learn_beta: bool,
        dropout: float,
        similarity: str,
        separation: str,
    ) -> None:
        self.steps = check.integer("steps", steps, 1)
        self.dropout = check.number("dropout", dropout, 0, 1)
        self.similarity = check.choice("similarity", similarity, SIMILARITIES)
        self.separation = check.choice("separation", separation, SEPARATIONS)
        if beta is None:
            beta = head_dim ** (0.5 if similarity == "cosine" else -0.5)
        if isinstance(beta, Tensor) and beta.requires_grad:
            raise TypeError("beta must not require a gradient; pass learn_beta=True to train it")
        given = beta.tolist() if hasattr(beta, "tolist") else beta
        each = list(given) if isinstance(given, Sequence) else [given] * self.num_heads
        if len(each) != self.num_heads:
            raise ValueError(
                f"beta has {len(each)} entries; give one number, or one for each of the "
                f"{self.num_heads} heads"
            )
        each = [check.positive("beta", entry) for entry in each]
        device, dtype = check.placement(self)
        self._shared_beta = each[0] if len(set(each)) == 1 else None
        self._given_beta = Constant(torch.tensor(each, dtype=torch.float64, device="cpu"))
        learned = nn.Parameter(torch.empty(len(each), device=device, dtype=dtype))
        self.register_parameter("log_beta", learned if learn_beta else None)
        self._reset_beta()

    def _reset_beta(self) -> None:
        if self.log_beta is not None:
            fill(self.log_beta, self._given_beta.value.log())

    def _beta(self, device: torch.device, dtype: torch.dtype | None) -> float | Tensor:
        if self.log_beta is not None:
            return self.log_beta.exp()
        return self._shared_beta or self._given_beta.on(device, dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_given_beta" not in state:  # format 1 kept a fixed β for each head as a buffer
            each = self._buffers.pop("fixed_beta")
            shared = torch.tensor([state["_shared_beta"]] * self.num_heads, device="cpu")
            self._given_beta = Constant((shared if each is None else each).cpu().double())
            self._shared_beta = self._shared_beta if each is None else None

    def _associate(
        self,
        query: Tensor,
        keys: Tensor,
        values: Tensor,
        need_weights: bool,
        mask: Tensor | None = None,
        causal: bool = False,
        feedback: Callable[[Tensor], Tensor] | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        beta = self._beta(query.device, query.dtype)
        return associate(
            query,
            keys,
            values,
            beta=self._beside_queries(beta) if isinstance(beta, Tensor) else beta,
            steps=self.steps,
            similarity=self.similarity,
            separation=self.separation,
            mask=mask,
            causal=causal,
            dropout=self.dropout if self.training else 0.0,
            need_weights=need_weights,
            feedback=feedback,
        )

    def _beside_queries(self, beta: Tensor) -> Tensor:
        return beta[:, None, None]

    def _heads(self, rows: Tensor) -> Tensor:
        """From `(B, L, H·D)` to `(B, H, L, D)`."""
        # The method of this name does not compile while a default device is set.
        return torch.unflatten(rows, -1, (self.num_heads, -1)).transpose(1, 2)


def head_width(embed_dim: int, num_heads: int, head_dim: int | None = None) -> int:
    width, rest = divmod(
        check.integer("embed_dim", embed_dim, 1), check.integer("num_heads", num_heads, 1)
    )
    if head_dim is not None:
        return check.integer("head_dim", head_dim, 1)
    if rest:
        raise ValueError(
            f"embed_dim={embed_dim} must be divisible by num_heads={num_heads}, unless the width "
            "of a head is given"
        )
    return width


def output_width(embed_dim: int, out_features: int | None) -> int:
    return embed_dim if out_features is None else check.integer("out_features", out_features, 1)
