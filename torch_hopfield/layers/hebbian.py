import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils import _pytree

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.registration import Device, is_untouched
from .._support.representation import format_arguments, none_if_default
from .._support.tensors import fill, full_tensor
from ..fast_weights import RULES, Tokens, attend, checked_reset, with_resets
from ..hints import AttentionBackend, WritingRule
from .convolution import convolve_causally
from .fast_weights import FastWeightLayer, by_head, log_rates, unit

TAPS = 4


class HebbianState(NamedTuple):
    """What a `HebbianAttention` knows of the tokens so far. Its size does not grow with them.

    Indexing it with a tensor, an array or a list selects samples. An integer gives a field.

    Attributes:
        memory: The state of `hebbian_attention`, `(..., heads, D, width)`.
        recent: The last three tokens' projections, for the convolution: `(..., 3, channels)`.
    """

    memory: Tensor
    recent: Tensor

    def select(self, rows: Any) -> "HebbianState":
        """The state of `x[rows]`: it picks, repeats or reorders samples, as beam search needs.

        Examples:
            >>> _, state = hop.HebbianAttention(8, 2)(torch.randn(3, 5, 8))
            >>> state.select(torch.tensor([2, 2])).memory.shape
            torch.Size([2, 2, 4, 4])
        """
        batch = self.recent.shape[:-2]
        try:
            places = torch.arange(batch.numel(), device=self.recent.device).reshape(batch)[rows]
        except (IndexError, TypeError) as error:
            raise ValueError(
                f"these rows do not fit a state for the batch {tuple(batch)} ({error}); index it "
                "as you index the batch dimensions of x"
            ) from None
        return HebbianState(
            *(x.reshape(batch.numel(), *x.shape[len(batch) :])[places] for x in self)
        )

    def detach(self) -> "HebbianState":
        """The same without its gradient's history, to cut backpropagation through time."""
        return HebbianState(self.memory.detach(), self.recent.detach())

    def to(self, *arguments: Any, **options: Any) -> "HebbianState":
        """`Tensor.to` on both fields. A narrower type costs a long sequence its accuracy."""
        return HebbianState(*(part.to(*arguments, **options) for part in self))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Tensor | np.ndarray | list):
            return self.select(index)
        return (self.memory, self.recent)[index]


class HebbianAttention(FastWeightLayer):
    """A causal layer in which each sequence writes its own Hebbian weights, and reads them.

    Token t stores its value under the key of token t − 1: `S ← a S + r k(t − 1) (v(t) − …)ᵀ`, by
    one of the rules of `hebbian_attention`. Its query then recalls what followed such a token
    before. Queries and keys have unit length, and the token chooses its rate r and decay a. The
    shift is the first value of a trained causal convolution over four tokens. What is read is
    normalised, gated and projected.

    Args:
        embed_dim: E, the width of a token.
        num_heads: The number of queries. A matrix holds about as many pairs as its head is wide.
        rule: "hebb", "delta" or "projection".
        head_dim: The width of a head's queries and keys; `embed_dim // num_heads` by default.
        ridge: λ of the projection rule.
        num_kv_heads: The number of matrices, each of which a group of heads shares. By default
            each head has its own.
        value_dim: The width of a head's values; `head_dim` by default.
        max_rate: The largest r, up to 2. Above 1, the delta rule can reflect the state.
        decay: "head" for one decay of each matrix, or "channel" for one of each of its rows.
        backend: As in `hebbian_attention`.

    Examples:
        >>> layer, tokens = hop.HebbianAttention(16, 2), torch.randn(3, 10, 16)
        >>> _, state = layer(tokens[:, :9])
        >>> last, state = layer(tokens[:, 9:], state)
        >>> torch.allclose(last, layer(tokens)[0][:, 9:], atol=1e-5)
        True
    """

    # What earlier releases pickled lacks these.
    _hop_group, _hop_max_rate, _hop_decay = 1, 1.0, "head"

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        *,
        rule: WritingRule = "delta",
        head_dim: int | None = None,
        ridge: float = 0.1,
        num_kv_heads: int | None = None,
        value_dim: int | None = None,
        max_rate: float = 1.0,
        decay: Literal["head", "channel"] = "head",
        backend: AttentionBackend = "auto",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(embed_dim, num_heads, rule, head_dim, ridge, backend)
        states = (
            num_heads if num_kv_heads is None else check.integer("num_kv_heads", num_kv_heads, 1)
        )
        if num_heads % states:
            raise ValueError(
                f"{num_heads} heads do not fall into {states} groups; let num_kv_heads divide them"
            )
        width = self.head_dim if value_dim is None else check.integer("value_dim", value_dim, 1)
        self._hop_group = num_heads // states
        self._hop_max_rate = check.number("max_rate", check.positive("max_rate", max_rate), most=2)
        self._hop_decay = check.choice("decay", decay, ("head", "channel"))
        if decay == "channel" and not RULES[rule].decays:
            raise ValueError(f"the {rule} rule has no decay; leave out decay, or use rule='delta'")
        # The gates are each matrix's rate, and then all the decays.
        decays = states * (self.head_dim if decay == "channel" else RULES[rule].decays)
        where = dict[str, Any](device=device, dtype=dtype)
        self._hop_add_projections(
            (embed_dim, embed_dim), states, width, states + decays, False, **where
        )
        channels = (num_heads + states) * self.head_dim + states * width
        self.taps = nn.Parameter(torch.empty(TAPS, channels, **where))
        if decays:
            # It is no part of the gates' bias, which a model's own initialisation sets to zero.
            offset = self._hop_first_offset().to(self.taps.dtype)
            self._hop_register_tensor("decay_offset", offset, device=self.taps.device)
        self._initialise()

    def reset_parameters(self) -> None:
        """Draw the projections anew, and make the convolution a shift of the keys again."""
        super().reset_parameters()
        self._initialise()

    def _initialise(self) -> None:
        taps = torch.zeros(self.taps.shape, device="cpu")
        queries, keys, values = taps.split(self._hop_widths(), 1)
        queries[0] = keys[1] = values[0] = 1
        fill(self.taps, taps)
        nn.init.zeros_(self.gate_proj.bias)
        if "decay_offset" in self._buffers:
            fill(self._hop_read("decay_offset"), self._hop_first_offset())
        # With equal weights, a query finds what followed its own token from the first step on.
        first = full_tensor(self.q_proj.weight.detach()).unflatten(
            0, (-1, self._hop_group, self.head_dim)
        )
        fill(self.k_proj.weight, first[:, 0].flatten(0, 1))

    def _hop_first_offset(self) -> Tensor:
        """The matrices, or the channels of each, first forget within about 400 to 50 tokens."""
        states = self.num_heads // self._hop_group
        if self._hop_decay == "channel":
            return torch.linspace(-6, -4, self.head_dim, device="cpu").repeat(states)
        return torch.linspace(-6, -4, states, device="cpu")

    def _hop_widths(self) -> list[int]:
        """The channels of the queries, the keys and the values."""
        keys = self.num_heads // self._hop_group * self.head_dim
        return [keys * self._hop_group, keys, self.taps.shape[1] - keys * (self._hop_group + 1)]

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
                mask is added to the logarithm of the rate, and from −16 down means padding.
            reset: `(..., L)`, True where a new sequence starts.
        """
        x = check.real("x", x, self.taps.device)
        if len(check.ends_with("x", x, (self.embed_dim,))) == 0:
            raise ValueError(f"x must have shape (..., L, {self.embed_dim}); pass x[None]")
        (*batch, length, _), padding = x.shape, None
        if key_padding_mask is not None:
            mask = log_rates(x, key_padding_mask)
            padding = mask == -math.inf
            x = x.masked_fill(padding[..., None], 0)
        if reset is not None:
            reset = checked_reset(reset, x.device)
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
        states = self.num_heads // self._hop_group
        query, key, value = mixed.reshape(*batch, length, mixed.shape[-1]).split(
            self._hop_widths(), -1
        )
        query = unit(torch.unflatten(query, -1, (self.num_heads, self.head_dim))).flatten(-2)

        gates, log_decay = self.gate_proj(x).to(dtype), None
        rate = self._hop_max_rate * by_head(gates[..., :states], states).sigmoid()
        if RULES[check.choice("rule", self.rule, RULES)].decays:
            offset = self._hop_read("decay_offset").to(dtype)
            log_decay = by_head(-F.softplus(gates[..., states:] + offset), states)
        if padding is not None:
            rate = rate * mask.to(dtype).exp()[..., None, :, None]
            log_decay = None if log_decay is None else log_decay * ~padding[..., None, :, None]
        if reset is not None:
            log_decay = with_resets(log_decay, reset[..., None, :, None].expand_as(rate), dtype)

        query, key, value = (by_head(part, states) for part in (query, key, value))
        tokens = Tokens(query, unit(key), value, rate, log_decay)
        read, memory = attend(
            tokens, self.rule, self.ridge, memory, reset is not None, True, self._hop_backend
        )
        read = read.transpose(-2, -3).reshape(*batch, length, self.num_heads, value.shape[-1])
        output = self._hop_output(read, x)
        if padding is not None:
            output = output.masked_fill(padding[..., None], 0)
        return output, HebbianState(memory, recent.reshape(*batch, *recent.shape[1:]))

    if TYPE_CHECKING:
        __call__ = forward

    def extra_repr(self) -> str:
        states, width = (
            self.num_heads // self._hop_group,
            self.out_gate.out_features // self.num_heads,
        )
        return format_arguments(
            self,
            embed_dim=self.embed_dim,
            num_heads=self.num_heads,
            rule=self.rule,
            num_kv_heads=none_if_default(states, self.num_heads),
            value_dim=none_if_default(width, self.head_dim),
            max_rate=self._hop_max_rate,
            decay=self._hop_decay,
        )

    # Earlier releases kept the offset in the gates' bias, so theirs is zero.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if RULES[self.rule].decays and "decay_offset" not in self._buffers:
            self.register_buffer("decay_offset", self.taps.detach().new_zeros(self.num_heads))

    def _optional_keys(self, description: Saved, saved: Saved) -> tuple[str, ...]:
        return ("decay_offset",)

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        if "decay_offset" in self._buffers and "taps" in saved and "decay_offset" not in saved:
            like, shape = saved["taps"], self.get_buffer("decay_offset").shape
            saved["decay_offset"] = torch.zeros(shape, dtype=like.dtype, device=like.device)
        return saved

    def _hop_fill_missing(self) -> None:
        offset = self._buffers.get("decay_offset")
        earlier = offset is not None and is_untouched(offset) and not is_untouched(self.taps)
        super()._hop_fill_missing()
        if earlier:
            self.get_buffer("decay_offset").zero_()

    def _hop_checked(
        self, state: Any, x: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor | None, Tensor]:
        shape = (*x.shape[:-2], TAPS - 1, self.taps.shape[1])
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


torch.serialization.add_safe_globals([HebbianState])
# Without a name for it, `torch.export.save` refuses a program that takes or gives a state.
if hasattr(_pytree, "_register_namedtuple"):
    _pytree._register_namedtuple(HebbianState, serialized_type_name="torch_hopfield.HebbianState")
