import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils import _pytree

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device, keep_initialisation
from .._support.representation import format_arguments
from .._support.tensors import fill
from ..fast_weights import RULES, Tokens, attend, with_resets
from ..hints import WritingRule
from .association import head_width
from .convolution import convolve_causally
from .masks import MASKED_BELOW, padding_of

TAPS = 4


class HebbianState(NamedTuple):
    """What a `HebbianAttention` knows of the tokens so far. Its size does not grow with them.

    Attributes:
        memory: The state of `hebbian_attention`, `(..., heads, D, width)`.
        recent: The last three tokens' projections, for the convolution: `(..., 3, channels)`.
    """

    memory: Tensor
    recent: Tensor


class HebbianAttention(Checkpointed):
    """A causal layer in which each sequence writes its own Hebbian weights, and reads them.

    Token t stores its value under the key of token t − 1: `S ← a S + r k(t − 1) (v(t) − …)ᵀ`, by
    one of the rules of `hebbian_attention`. Its query then recalls what followed such a token
    before. Queries and keys have unit length, and the token chooses its rate r and decay a. The
    shift is the first value of a trained causal convolution over four tokens. What is read is
    normalised, gated and projected.

    Args:
        embed_dim: E, the width of a token.
        num_heads: The number of matrices. Each holds about as many pairs as its head is wide.
        rule: "hebb", "delta" or "projection".
        head_dim: The width of a head; `embed_dim // num_heads` by default.
        ridge: λ of the projection rule.

    Examples:
        >>> layer, tokens = hop.HebbianAttention(16, 2), torch.randn(3, 10, 16)
        >>> _, state = layer(tokens[:, :9])
        >>> last, state = layer(tokens[:, 9:], state)
        >>> torch.allclose(last, layer(tokens)[0][:, 9:], atol=1e-5)
        True
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        *,
        rule: WritingRule = "delta",
        head_dim: int | None = None,
        ridge: float = 0.1,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.head_dim = head_width(embed_dim, num_heads, head_dim)
        self.embed_dim, self.num_heads = embed_dim, num_heads
        self.rule, self.ridge = check.choice("rule", rule, RULES), check.positive("ridge", ridge)
        inner, where = num_heads * self.head_dim, dict[str, Any](device=device, dtype=dtype)
        self.q_proj, self.k_proj, self.v_proj = (
            nn.Linear(embed_dim, inner, bias=False, **where) for _ in range(3)
        )
        # Each head's rate, and then its decay.
        self.gate_proj = nn.Linear(embed_dim, num_heads * (1 + RULES[rule].decays), **where)
        self.out_gate = nn.Linear(embed_dim, inner, **where)
        self.out_proj = nn.Linear(inner, embed_dim, bias=False, **where)
        self.taps = nn.Parameter(torch.empty(TAPS, 3 * inner, **where))
        keep_initialisation(*self.children())
        self._initialise()

    def reset_parameters(self) -> None:
        """Draw the projections anew, and make the convolution a shift of the keys again."""
        super().reset_parameters()
        self._initialise()

    def _initialise(self) -> None:
        taps = torch.zeros(TAPS, 3, self.taps.shape[1] // 3, device="cpu")
        taps[0, 0] = taps[1, 1] = taps[0, 2] = 1
        fill(self.taps, taps.flatten(1))
        # With equal weights, a query finds what followed its own token from the first step on.
        with torch.no_grad():
            self.k_proj.weight.copy_(self.q_proj.weight)
        # The heads first forget within about 500 to 50 tokens.
        forgetting = torch.linspace(-6, -4, self.num_heads, device="cpu")
        biases = torch.cat([torch.zeros_like(forgetting), forgetting])
        fill(self.gate_proj.bias, biases[: self.gate_proj.out_features])

    def forward(
        self,
        x: Tensor,
        state: HebbianState | None = None,
        *,
        key_padding_mask: Tensor | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, HebbianState]:
        """The output, `(..., L, E)`, and the state after the last token.

        Args:
            x: `(..., L, E)`.
            state: That of an earlier call, to go on from there.
            key_padding_mask: `(..., L)`, True for padding. It may lie anywhere and hold anything.
                It changes neither the state nor another token, and its own output is zero. A float
                mask is added to the logarithm of the rate, and from −9,000 down means padding.
            reset: `(..., L)`, True where a new sequence starts.
        """
        x = check.real("x", x, self.taps.device)
        if len(check.ends_with("x", x, (self.embed_dim,))) == 0:
            raise ValueError(f"x must have shape (..., L, {self.embed_dim}); pass x[None]")
        (*batch, length, _), padding = x.shape, None
        if key_padding_mask is not None:
            mask = padding_of(x, key_padding_mask, "token")
            padding = mask <= MASKED_BELOW
            x = x.masked_fill(padding[..., None], 0)
        if reset is not None:
            reset = check.mask("reset", reset, x.device)
            check.broadcasts("reset, with one entry for each token,", reset, x.shape[:-1])
            reset = reset.expand(x.shape[:-1])

        dtype = check.working_dtype(x.dtype)
        memory, recent = self._hop_checked(state, x, dtype)
        rows = math.prod(batch)
        projected = torch.cat([self.q_proj(x), self.k_proj(x), self.v_proj(x)], -1)
        mixed, recent = convolve_causally(
            projected.reshape(rows, length, recent.shape[-1]).to(dtype),
            self._hop_read("taps").to(dtype),
            recent.reshape(rows, *recent.shape[-2:]),
            None if padding is None else padding.reshape(rows, length),
            None if reset is None else reset.reshape(rows, length),
        )
        heads = mixed.reshape(*batch, length, 3, self.num_heads, self.head_dim)
        query, key, value = (part.transpose(-2, -3) for part in heads.unbind(-3))

        gates = self.gate_proj(x).to(dtype).mT[..., None]
        rate, log_decay = gates[..., : self.num_heads, :, :].sigmoid(), None
        if RULES[check.choice("rule", self.rule, RULES)].decays:
            log_decay = -F.softplus(gates[..., self.num_heads :, :, :])
        if padding is not None:
            rate = rate * mask.clamp(max=0).exp()[..., None, :, None]
            log_decay = None if log_decay is None else log_decay * ~padding[..., None, :, None]
        if reset is not None:
            log_decay = with_resets(log_decay, reset[..., None, :, None].expand_as(rate), dtype)

        tokens = Tokens(_unit(query), _unit(key), value, rate, log_decay)
        read, memory = attend(tokens, self.rule, self.ridge, memory)
        # The addend leaves a weak recall weak, where a plain RMS norm would blow it up.
        read = read * (read.square().mean(-1, keepdim=True) + 0.1).rsqrt()
        read = read.transpose(-2, -3).flatten(-2).to(x.dtype)
        output = self.out_proj(2 * self.out_gate(x).sigmoid() * read)
        if padding is not None:
            output = output.masked_fill(padding[..., None], 0)
        return output, HebbianState(memory, recent.reshape(*batch, *recent.shape[1:]))

    if TYPE_CHECKING:
        __call__ = forward

    def extra_repr(self) -> str:
        sizes = {"embed_dim": self.embed_dim, "num_heads": self.num_heads}
        return format_arguments(self, **sizes, rule=self.rule)

    def _hop_description(self) -> dict[str, Any]:
        return {"rule": self.rule}

    def _hop_check_description(self, description: Any, saved: Any) -> None:
        super()._hop_check_description(description, saved)
        if description.get("rule", self.rule) != self.rule:
            raise self._mismatch(f"has rule={description['rule']} where this has rule={self.rule}")

    def _hop_checked(
        self, state: Any, x: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor | None, Tensor]:
        shape = (*x.shape[:-2], TAPS - 1, 3 * self.num_heads * self.head_dim)
        if state is None:
            return None, x.new_zeros(shape, dtype=dtype)
        if not (isinstance(state, tuple | list) and len(state) == 2):
            raise TypeError(
                f"state must be the second result of an earlier call, got {type(state).__name__}; "
                "pass a mask as key_padding_mask="
            )
        memory, recent = state
        if check.real("state", recent, x.device).shape != shape:
            raise ValueError(
                f"state is for the batch {tuple(recent.shape[:-2])} with {recent.shape[-1]} "
                f"channels, but this call has {shape[:-2]} and {shape[-1]}; pass this layer's own "
                "state, with each of its tensors indexed as the batch is"
            )
        return memory, recent.to(dtype)


def _unit(rows: Tensor) -> Tensor:
    return rows * (rows.square().sum(-1, keepdim=True) + 1e-6).rsqrt()


torch.serialization.add_safe_globals([HebbianState])
# Without a name for it, `torch.export.save` refuses a program that takes or gives a state.
if hasattr(_pytree, "_register_namedtuple"):
    _pytree._register_namedtuple(HebbianState, serialized_type_name="torch_hopfield.HebbianState")
