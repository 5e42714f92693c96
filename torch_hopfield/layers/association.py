"""The settings that the attention-like layers share."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Constant, keep_initialisation
from .._support.representation import format_arguments, none_if_default
from .._support.tensors import fill
from ..retrieval import SEPARATIONS, SIMILARITIES, associate

Beta = float | Sequence[float] | Tensor


class Associating(Checkpointed):
    """The settings of `associate`, as a module holds them."""

    embed_dim: int
    num_heads: int
    out_proj: Any
    log_beta: Tensor | None
    _shared_beta: float | None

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
        return format_arguments(self, embed_dim=self.embed_dim, **self._hop_shown())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_hop_given_beta" not in vars(self):  # a fixed β for each head was once a buffer
            each = self._buffers.pop("fixed_beta")
            shared = torch.tensor([self._shared_beta] * self.num_heads, device="cpu")
            self._hop_given_beta = Constant((shared if each is None else each).cpu().double())
            self._shared_beta = self._shared_beta if each is None else None

    def _hop_shown(self) -> dict[str, Any]:
        head_dim = self.out_proj.in_features // self.num_heads
        beta = self._shared_beta or self._hop_given_beta.value.tolist()
        return {
            "num_heads": self.num_heads,
            "head_dim": none_if_default(head_dim, self.embed_dim / self.num_heads),
            "out_features": none_if_default(self.out_proj.out_features, self.embed_dim),
            "beta": none_if_default(beta, _default_beta(head_dim, self.similarity)),
            "learn_beta": self.log_beta is not None,
        }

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
        keep_initialisation(*self.children())
        self.steps = check.integer("steps", steps, 1)
        self.dropout = check.number("dropout", dropout, 0, 1)
        self.similarity = check.choice("similarity", similarity, SIMILARITIES)
        self.separation = check.choice("separation", separation, SEPARATIONS)
        if beta is None:
            beta = _default_beta(head_dim, similarity)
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
        self._hop_given_beta = Constant(torch.tensor(each, dtype=torch.float64, device="cpu"))
        learned = nn.Parameter(torch.empty(len(each), device=device, dtype=dtype))
        self.register_parameter("log_beta", learned if learn_beta else None)
        self._hop_reset_beta()

    def _hop_reset_beta(self) -> None:
        if self.log_beta is not None:
            fill(self.log_beta, self._hop_given_beta.value.log())

    def _beta(self, device: torch.device, dtype: torch.dtype | None) -> float | Tensor:
        if self.log_beta is not None:
            return self.log_beta.exp()
        return self._shared_beta or self._hop_given_beta.on(device, dtype)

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
            beta=self._hop_per_query(beta) if isinstance(beta, Tensor) else beta,
            steps=self.steps,
            similarity=self.similarity,
            separation=self.separation,
            mask=mask,
            causal=causal,
            dropout=self.dropout if self.training else 0.0,
            need_weights=need_weights,
            feedback=feedback,
        )

    def _hop_per_query(self, beta: Tensor) -> Tensor:
        return beta[:, None, None]

    def _heads(self, rows: Tensor) -> Tensor:
        """From `(B, L, H·D)` to `(B, H, L, D)`."""
        # The method of this name does not compile while a default device is set.
        return torch.unflatten(rows, -1, (self.num_heads, -1)).transpose(1, 2)


def _default_beta(head_dim: int, similarity: str) -> float:
    return head_dim ** (0.5 if similarity == "cosine" else -0.5)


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
