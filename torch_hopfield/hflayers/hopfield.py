import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device
from .._support.representation import format_arguments
from .._support.tracing import outside_graph
from ..errors import HopfieldWarning
from ..layers.association import head_width
from ..layers.masks import joint_mask, zero_masked_nonfinite
from ..retrieval import associate, with_query_nans
from .core import Projections
from .updates import fixed_updates, settle

Input = Tensor | tuple[Tensor, ...]
INPUTS = ("stored_pattern", "state_pattern", "pattern_projection")


class Hopfield(Checkpointed):
    """`softmax(β q kᵀ) v` in each head, after up to `update_steps_max` updates `q ← softmax(…) k`.

    The stored patterns are the keys, the state patterns the queries, and the pattern projection the
    values. Each passes through a LayerNorm (`normalize_*`) and a projection (unless `*_as_static`).
    A head is `hidden_size` wide and its values `pattern_size`; β is `scaling`. `scaling`,
    `update_steps_max` and `update_steps_eps` may be tensors with one entry for each head. Every
    argument can be read back as an attribute.

    Examples:
        >>> from torch_hopfield.hflayers import Hopfield
        >>> stored, state = torch.randn(2, 9, 16), torch.randn(2, 5, 16)
        >>> Hopfield(16, num_heads=4, update_steps_max=3)((stored, state, stored)).shape
        torch.Size([2, 5, 16])
    """

    # The sizes are None only if nothing is projected.
    input_size: int
    hidden_size: int
    output_size: int
    pattern_size: int
    stored_pattern_size: int | None
    pattern_projection_size: int | None
    batch_first: bool
    input_bias: bool
    normalize_hopfield_space_eps: float

    def __init__(
        self,
        input_size: int | None = None,
        hidden_size: int | None = None,
        output_size: int | None = None,
        pattern_size: int | None = None,
        num_heads: int = 1,
        scaling: float | Tensor | None = None,
        update_steps_max: int | Tensor | None = 0,
        update_steps_eps: float | Tensor = 1e-4,
        normalize_stored_pattern: bool = True,
        normalize_stored_pattern_affine: bool = True,
        normalize_stored_pattern_eps: float = 1e-5,
        normalize_state_pattern: bool = True,
        normalize_state_pattern_affine: bool = True,
        normalize_state_pattern_eps: float = 1e-5,
        normalize_pattern_projection: bool = True,
        normalize_pattern_projection_affine: bool = True,
        normalize_pattern_projection_eps: float = 1e-5,
        normalize_hopfield_space: bool = False,
        normalize_hopfield_space_affine: bool = False,
        normalize_hopfield_space_eps: float = 1e-5,
        stored_pattern_as_static: bool = False,
        state_pattern_as_static: bool = False,
        pattern_projection_as_static: bool = False,
        pattern_projection_as_connected: bool = False,
        stored_pattern_size: int | None = None,
        pattern_projection_size: int | None = None,
        batch_first: bool = True,
        association_activation: str | None = None,
        dropout: float = 0.0,
        input_bias: bool = True,
        concat_bias_pattern: bool = False,
        add_zero_association: bool = False,
        disable_out_projection: bool = False,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        given = dict(locals())
        super().__init__()
        self.num_heads = check.integer("num_heads", num_heads, 1)
        for name in given.keys() - {"self", "__class__", "num_heads", "scaling", "device", "dtype"}:
            if name.endswith("_size") and given[name] is not None:
                check.integer(name, given[name], 1)
            setattr(self, name, given[name])
        self.dropout = check.number("dropout", dropout, 0, 1)
        self._fill_in_sizes()
        self.association_core = self._projections(pattern_size is None, device, dtype)
        for name in INPUTS:
            self.add_module(f"norm_{name}", self._norm(name, device, dtype))
        if scaling is None:
            scaling = 1.0 if self._bare else self.hidden_size**-0.5
        elif isinstance(scaling, Tensor):
            self._each_head("scaling", scaling.new_empty(scaling.shape, device="cpu"))
        else:
            scaling = check.number("scaling", scaling, 0)
        self.__scaling = scaling
        if concat_bias_pattern:
            warnings.warn(
                "concat_bias_pattern=True has no effect, as in hopfield-layers: bias_k and bias_v "
                "exist only so that checkpoints load",
                HopfieldWarning,
                stacklevel=2,
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "update_steps_max":
            self._limits = [
                math.inf if limit is None or limit < 0 else check.integer(name, limit)
                for limit in self._each_head(name, value)
            ]
        elif name == "update_steps_eps":
            self._tolerances = [check.number(name, eps, 0) for eps in self._each_head(name, value)]
        elif name == "association_activation":
            self._hop_activation = torch_function(name, value)
        super().__setattr__(name, value)

    @property
    def scaling(self) -> float | Tensor:
        """The inverse temperature β."""
        return self.__scaling

    def forward(
        self,
        input: Input,
        stored_pattern_padding_mask: Tensor | None = None,
        association_mask: Tensor | None = None,
    ) -> Tensor:
        """Associate, to `(B, L, output_size)`. Without `batch_first`, B comes second throughout.

        Args:
            input: (stored `(B, S, ·)`, state `(B, L, ·)`, projection `(B, S, ·)`), or one tensor
                for all three.
            stored_pattern_padding_mask: `(B, S)`, True where there is no pattern.
            association_mask: `(L, S)` or `(B·heads, L, S)`. True forbids, and floats are added.
        """
        query, keys, values, mask = self._in_heads(
            input, stored_pattern_padding_mask, association_mask
        )
        beta, updates = self._beta(query), fixed_updates(self._limits, self._tolerances)
        if updates is None:
            query = self._hop_settle(query, keys, mask)[0]
        found, _ = associate(
            query, keys, values, beta=beta, steps=1 + (updates or 0), similarity="dot",
            separation="softmax", mask=mask, dropout=self.dropout if self.training else 0.0,
        )  # fmt: skip
        found = with_query_nans(found, query)
        heads = found.transpose(1, 2) if self.batch_first else found.permute(2, 0, 1, 3)
        output = heads.flatten(2)
        if self.association_core.out_proj is not None:
            output = self.association_core.out_proj(output)
        return output if self._hop_activation is None else self._hop_activation(output)

    @torch.no_grad()
    def get_association_matrix(
        self,
        input: Input,
        stored_pattern_padding_mask: Tensor | None = None,
        association_mask: Tensor | None = None,
    ) -> Tensor:
        """The weights of the last update, `(B, heads, L, S)`."""
        query, keys, _, mask = self._in_heads(input, stored_pattern_padding_mask, association_mask)
        return self._hop_settle(query, keys, mask)[1]

    @torch.no_grad()
    def get_projected_pattern_matrix(
        self,
        input: Input,
        stored_pattern_padding_mask: Tensor | None = None,
        association_mask: Tensor | None = None,
    ) -> Tensor:
        """The values, `(B, heads, S, pattern_size)`."""
        return self._in_heads(input, stored_pattern_padding_mask, association_mask)[2].contiguous()

    def extra_repr(self) -> str:
        each = {
            name: getattr(self, name)
            for name in ("scaling", "update_steps_max", "update_steps_eps")
        }
        shown = {name: x.tolist() if isinstance(x, Tensor) else x for name, x in each.items()}
        if self._limits == [math.inf]:
            shown["update_steps_max"] = "<no limit>"
        return format_arguments(self, **shown)

    def _each_head(self, name: str, value: Any) -> list[Any]:
        each = value.flatten().tolist() if isinstance(value, Tensor) else [value]
        if len(each) not in (1, self.num_heads):
            raise ValueError(
                f"{name} has {len(each)} entries; give one, or one for each of the "
                f"{self.num_heads} heads"
            )
        return each

    def _fill_in_sizes(self) -> None:
        static = all(getattr(self, f"{name}_as_static") for name in INPUTS)
        shaped = self.normalize_hopfield_space or self.pattern_projection_as_connected
        self._bare = static and self.disable_out_projection and not shaped
        if not self._bare:
            if self.input_size is None:
                raise ValueError(
                    "input_size is needed, unless all three inputs are static and "
                    "disable_out_projection=True"
                )
            self.hidden_size = self.hidden_size or head_width(self.input_size, self.num_heads)
            self.pattern_size = self.pattern_size or self.hidden_size
        self.output_size = self.output_size or self.input_size
        self.state_pattern_dim = self.input_size
        self.stored_pattern_dim = self.stored_pattern_size or self.input_size
        self.pattern_projection_dim = self.pattern_projection_size or self.input_size

    def _projections(self, alike: bool, device: Device, dtype: torch.dtype | None) -> Projections:
        absent = dict.fromkeys(("p_norm_weight", "p_norm_bias", "in_proj_bias", "bias_k", "bias_v"))
        if self._bare:
            return Projections({}, False, absent, None, False, device, dtype)
        keys, values = self.num_heads * self.hidden_size, self.num_heads * self.pattern_size
        connected = self.pattern_projection_as_connected
        through_keys = connected and not self.stored_pattern_as_static
        shapes = {}
        if not self.state_pattern_as_static:
            shapes["q"] = keys, self.state_pattern_dim
        if not self.stored_pattern_as_static:
            shapes["k"] = keys, self.stored_pattern_dim
        others: dict[str, tuple[int, ...] | None] = dict(absent)
        biases = keys * len(shapes) + values
        if not self.pattern_projection_as_static:
            shapes["v"] = values, keys if through_keys else self.pattern_projection_dim
        if self.input_bias and shapes:
            others["in_proj_bias"] = (biases,)
        if self.normalize_hopfield_space and self.normalize_hopfield_space_affine:
            others["p_norm_weight"] = others["p_norm_bias"] = (self.hidden_size,)
        if self.concat_bias_pattern:
            others["bias_k"] = others["bias_v"] = (1, 1, keys)
        square = self.stored_pattern_dim == self.pattern_projection_dim == self.input_size
        output = None if self.disable_out_projection else (self.output_size, values)
        packed = square and alike and not connected
        return Projections(shapes, packed, others, output, self.input_bias, device, dtype)

    def _norm(self, name: str, device: Device, dtype: torch.dtype | None) -> nn.Module | None:
        if not getattr(self, f"normalize_{name}"):
            return None
        if (width := getattr(self, f"{name}_dim")) is None:
            raise ValueError(f"normalize_{name}=True needs input_size; pass it, or False")
        eps, affine = (getattr(self, f"normalize_{name}_{part}") for part in ("eps", "affine"))
        return nn.LayerNorm(width, eps, affine, device=device, dtype=dtype)

    def _beta(self, like: Tensor) -> float | Tensor:
        beta = self.__scaling
        return beta.to(like.device).reshape(-1, 1, 1) if isinstance(beta, Tensor) else beta

    def _hop_settle(
        self, query: Tensor, keys: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        run = outside_graph(settle) if math.inf in self._limits else settle
        return run(query, keys, self._beta(query), mask, self._limits, self._tolerances)

    def _in_heads(
        self, given: Input, padding: Tensor | None, pairs: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Queries, keys and values as `(B, heads, ·, ·)`, and the mask on their scores."""
        parts = unpacked(given, INPUTS)
        stored, state, projection = (
            self._hop_checked(*pair) for pair in zip(INPUTS, parts, strict=True)
        )
        batches = [rows.shape[0] for rows in (stored, state, projection) if rows.shape[0] != 1]
        if any(size != batches[0] for size in batches) or stored.shape[1] != projection.shape[1]:
            raise ValueError(
                "the inputs need one batch size, and as many stored patterns as projections; got "
                f"{', '.join(str(tuple(part.shape)) for part in parts)}. Check batch_first"
            )
        # A trace of this sum broadcasts as the inputs do, whatever the batch of its example.
        batch = (stored[:, :0, :0] + state[:, :0, :0] + projection[:, :0, :0]).shape[0]
        sizes = batch, self.num_heads, state.shape[1], stored.shape[1]
        mask = mask_of(pairs, padding, sizes, state)
        stored = zero_masked_nonfinite(stored, mask)
        projection = stored if parts[2] is parts[0] else zero_masked_nonfinite(projection, mask)
        query, keys, values = self._hop_projected(
            stored, stored if parts[1] is parts[0] else state, projection
        )
        core, mask = self.association_core, None if mask is None else mask.to(query.dtype)
        if query.shape[-1] != keys.shape[-1] or (
            core.out_proj is not None and values.shape[-1] != self.pattern_size
        ):
            raise ValueError(
                f"each head sees the whole of a static input, which gives it queries of width "
                f"{query.shape[-1]}, keys of {keys.shape[-1]} and values of {values.shape[-1]}; "
                "set hidden_size (pattern_size for the values) to the static input's width"
            )
        if self.normalize_hopfield_space:
            affine, eps = (core.p_norm_weight, core.p_norm_bias), self.normalize_hopfield_space_eps
            query, keys = (F.layer_norm(x, x.shape[-1:], *affine, eps) for x in (query, keys))
        if self.add_zero_association:
            keys, values = F.pad(keys, (0, 0, 0, 1)), F.pad(values, (0, 0, 0, 1))
            mask = None if mask is None else F.pad(mask, (0, 1))
        query, keys, values = (x.expand(*sizes[:2], -1, -1) for x in (query, keys, values))
        return query, keys, values, mask

    def _hop_checked(self, name: str, rows: Tensor) -> Tensor:
        rows = check.real(name, rows, check.placement(self)[0])
        if rows.ndim != 3:
            raise ValueError(
                f"{name} must have three dimensions (batch, patterns and width), got "
                f"{tuple(rows.shape)}; add the missing one with unsqueeze"
            )
        norm = getattr(self, f"norm_{name}")
        if norm is not None or not getattr(self, f"{name}_as_static"):
            check.ends_with(name, rows, (getattr(self, f"{name}_dim"),))
        return rows if self.batch_first else rows.transpose(0, 1)

    def _hop_projected(self, *inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        norms = (getattr(self, f"norm_{name}") for name in INPUTS)
        stored, state, projection = (
            rows if norm is None else norm(rows) for norm, rows in zip(norms, inputs, strict=True)
        )
        core, last = self.association_core, "v"
        if self.pattern_projection_as_connected and "k" in core.rows:
            check.ends_with("a connected pattern_projection", projection, (stored.shape[-1],))
            projection, last = (
                (core(projection, "k"), "v") if "v" in core.rows else (projection, "k")
            )
        return self._split(state, "q"), self._split(stored, "k"), self._split(projection, last)

    def _split(self, rows: Tensor, part: str) -> Tensor:
        if part not in self.association_core.rows:
            return rows[:, None]
        projected = self.association_core(rows, part)
        return torch.unflatten(projected, -1, (self.num_heads, -1)).transpose(1, 2)


def unpacked(given: Input, names: tuple[str, ...]) -> tuple[Tensor, ...]:
    parts = tuple(given) if not isinstance(given, Tensor) else (given,) * len(names)
    if len(parts) != len(names):
        raise ValueError(f"pass one tensor or the tuple ({', '.join(names)}), got {len(parts)}")
    return parts


def torch_function(argument: str, name: str | None) -> Callable[[Tensor], Tensor] | None:
    function = None if name is None else getattr(torch, str(name), None)
    if name is not None and not callable(function):
        raise ValueError(f"{argument} must name a function of torch, such as 'relu'; got {name!r}")
    return function


def mask_of(
    pairs: Tensor | None, padding: Tensor | None, sizes: tuple[int, int, int, int], like: Tensor
) -> Tensor | None:
    """As `joint_mask`. The original also takes bytes for booleans."""
    pairs, padding = (
        mask.bool() if isinstance(mask, Tensor) and mask.dtype == torch.uint8 else mask
        for mask in (pairs, padding)
    )
    names = "association_mask", "stored_pattern_padding_mask"
    return joint_mask(pairs, padding, sizes, like, names)
