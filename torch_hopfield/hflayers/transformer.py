"""Post-norm transformer layers around `Hopfield`."""

import copy

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device, keep_initialisation
from ..layers.masks import zero_masked_nonfinite
from ..retrieval import causal_mask
from .hopfield import Hopfield, Input, mask_of, torch_function


class _Block(Checkpointed):
    self_attn: Hopfield

    @property
    def batch_first(self) -> bool:
        return self.self_attn.batch_first

    @property
    def input_size(self) -> int:
        return self.self_attn.input_size

    def _renewed(self, layer: Hopfield, device: Device, dtype: torch.dtype | None) -> Hopfield:
        check.instance("hopfield_association", layer, Hopfield, "Hopfield(input_size=64)")
        if layer.input_size is None:
            raise ValueError("a transformer layer needs a width; give its Hopfield an input_size")
        layer = copy.deepcopy(layer).to(device=device, dtype=dtype)
        layer.reset_parameters()
        return layer

    def _add_rest(self, norms: tuple[str, ...], hidden: int, dropout: float, name: str) -> None:
        width, (device, dtype) = self.input_size, check.placement(self)
        hidden = check.integer("dim_feedforward", hidden, 1)
        self.activation, self.dropout = torch_function("activation", name), nn.Dropout(dropout)
        self.linear_residual = nn.Linear(width, hidden, device=device, dtype=dtype)
        self.linear_output = nn.Linear(hidden, width, device=device, dtype=dtype)
        keep_initialisation(self.linear_residual, self.linear_output)
        for norm in (*norms, "norm_output"):
            self.add_module(norm, nn.LayerNorm(width, device=device, dtype=dtype))

    def _added(self, norm: str, rows: Tensor, change: Tensor) -> Tensor:
        return getattr(self, norm)(rows + self.dropout(change))

    def _feed_forward(self, rows: Tensor) -> Tensor:
        hidden = self.linear_residual(rows)
        hidden = hidden if self.activation is None else self.activation(hidden)
        return self._added("norm_output", rows, self.linear_output(self.dropout(hidden)))

    def _self_association(
        self, norm: str, rows: Tensor, pairs: Tensor | None, padding: Tensor | None, causal: bool
    ) -> Tensor:
        pairs = self._mask(pairs, causal, rows, rows)
        found = self.self_attn(rows, padding, pairs)
        batch, length = rows.shape[:2] if self.batch_first else (rows.shape[1], rows.shape[0])
        mask = mask_of(pairs, padding, (batch, self.self_attn.num_heads, length, length), rows)
        return self._added(norm, zero_masked_nonfinite(rows, mask, self.batch_first), found)

    def _mask(
        self, mask: Tensor | None, causal: bool, query: Tensor, keys: Tensor
    ) -> Tensor | None:
        axis = int(self.batch_first)
        if causal and mask is None:
            return causal_mask(query.shape[axis], keys.shape[axis], query)
        return mask


class HopfieldEncoderLayer(_Block):
    """`nn.TransformerEncoderLayer` around a newly initialised copy of `hopfield_association`.

    Examples:
        >>> from torch_hopfield.hflayers import Hopfield, transformer
        >>> transformer.HopfieldEncoderLayer(Hopfield(16), 32)(torch.randn(2, 5, 16)).shape
        torch.Size([2, 5, 16])
    """

    def __init__(
        self,
        hopfield_association: Hopfield,
        dim_feedforward: int = 2048,
        dropout: float = 0.1,
        activation: str = "relu",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.hopfield_association = self._renewed(hopfield_association, device, dtype)
        self._add_rest(("norm_residual",), dim_feedforward, dropout, activation)

    @property
    def self_attn(self) -> Hopfield:  # type: ignore[override]
        """The name under which `nn.TransformerEncoder` looks for the association."""
        return self.hopfield_association

    @property
    def output_size(self) -> int:
        return self.hopfield_association.output_size

    def forward(
        self,
        src: Tensor,
        src_mask: Tensor | None = None,
        src_key_padding_mask: Tensor | None = None,
        is_causal: bool = False,
    ) -> Tensor:
        """As in torch's layer."""
        masks = src_mask, src_key_padding_mask, is_causal
        return self._feed_forward(self._self_association("norm_residual", src, *masks))

    def get_association_matrix(self, input: Input) -> Tensor:
        """As in `Hopfield`."""
        return self.hopfield_association.get_association_matrix(input)


class HopfieldDecoderLayer(_Block):
    """`nn.TransformerDecoderLayer` around newly initialised copies of the two associations.

    Examples:
        >>> from torch_hopfield.hflayers import Hopfield, transformer
        >>> layer = transformer.HopfieldDecoderLayer(Hopfield(16), Hopfield(16), 32)
        >>> layer(torch.randn(2, 5, 16), torch.randn(2, 9, 16)).shape
        torch.Size([2, 5, 16])
    """

    def __init__(
        self,
        hopfield_association_self: Hopfield,
        hopfield_association_cross: Hopfield,
        dim_feedforward: int = 2048,
        dropout: float = 0.1,
        activation: str = "relu",
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.hopfield_association_self = self._renewed(hopfield_association_self, device, dtype)
        self.hopfield_association_cross = self._renewed(hopfield_association_cross, device, dtype)
        norms = "norm_residual_self", "norm_residual_cross"
        self._add_rest(norms, dim_feedforward, dropout, activation)

    @property
    def self_attn(self) -> Hopfield:  # type: ignore[override]
        """The name under which `nn.TransformerDecoder` looks for the association."""
        return self.hopfield_association_self

    @property
    def output_size_self(self) -> int:
        return self.hopfield_association_self.output_size

    @property
    def output_size_cross(self) -> int:
        return self.hopfield_association_cross.output_size

    def forward(
        self,
        tgt: Tensor,
        memory: Tensor,
        tgt_mask: Tensor | None = None,
        memory_mask: Tensor | None = None,
        tgt_key_padding_mask: Tensor | None = None,
        memory_key_padding_mask: Tensor | None = None,
        tgt_is_causal: bool = False,
        memory_is_causal: bool = False,
    ) -> Tensor:
        """As in torch's layer."""
        masks = tgt_mask, tgt_key_padding_mask, tgt_is_causal
        rows = self._self_association("norm_residual_self", tgt, *masks)
        mask = self._mask(memory_mask, memory_is_causal, tgt, memory)
        found = self.hopfield_association_cross(
            (memory, rows, memory), memory_key_padding_mask, mask
        )
        return self._feed_forward(self._added("norm_residual_cross", rows, found))

    def get_association_matrix_self(self, input: Input) -> Tensor:
        """As `Hopfield.get_association_matrix`, for the first association."""
        return self.hopfield_association_self.get_association_matrix(input)

    def get_association_matrix_cross(self, input: Input) -> Tensor:
        """As `Hopfield.get_association_matrix`, for the second association."""
        return self.hopfield_association_cross.get_association_matrix(input)
