import math
from collections.abc import Sequence
from typing import overload

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.registration import Device
from .._support.subclassing import hook
from .._support.tensors import as_array
from .._support.tracing import has_values
from ..groups.cycles import orbit_length
from ..hints import ArrayLike
from ..run.terms import FunctionTerm, SparseTerm, Term
from .base import Couplings, Structured


class Transformation(Structured):
    """An index map `(Ts)_i = s[index[i]]` as couplings: `W_ij = δ(index[i], j)`.

    A synchronous network on these couplings applies T once per step. `a @ b` is b and then a.

    Args:
        index: N integers from 0 to N − 1, in any shape. They may repeat.

    Examples:
        >>> hop.Transformation.shift(4, 1).field(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([4., 1., 2., 3.])
    """

    index: Tensor
    _hop_index_names = ("index",)
    _hop_hook_names = ("index_map",)

    def __init__(self, index: ArrayLike, *, device: Device = None) -> None:
        flat = check.indices("index", index, None)
        if len(flat) == 0:
            raise ValueError("index is empty; give the source neuron of every neuron")
        super().__init__(len(flat))
        self._hop_register_tensor(
            "index", check.indices("index", flat, self.size), device=check.device_for(index, device)
        )

    @classmethod
    def shift(
        cls, shape: int | Sequence[int], by: int | Sequence[int], *, device: Device = None
    ) -> "Transformation":
        """`torch.roll` by `by` along the last dimensions of `shape`."""
        grid = _grid(shape)
        given = by.tolist() if hasattr(by, "tolist") else by
        offsets = [
            check.integer("by", n) for n in (given if isinstance(given, Sequence) else [given])
        ]
        if not 1 <= len(offsets) <= grid.ndim:
            raise ValueError(
                f"by has {len(offsets)} entries but shape {tuple(grid.shape)} has {grid.ndim} "
                "dimensions; give one offset per dimension"
            )
        return cls(
            grid.roll(offsets, list(range(-len(offsets), 0))), device=check.device_for(None, device)
        )

    @classmethod
    def rotation(
        cls, shape: Sequence[int], quarter_turns: int = 1, *, device: Device = None
    ) -> "Transformation":
        """`torch.rot90` of the last two dimensions: anticlockwise, as an image is drawn."""
        grid, turns = _grid(shape), check.integer("quarter_turns", quarter_turns)
        if grid.ndim < 2 or (turns % 2 and grid.shape[-1] != grid.shape[-2]):
            raise ValueError(
                f"{turns} quarter turns do not map shape {tuple(grid.shape)} onto itself; "
                "pad the images to a square"
            )
        return cls(grid.rot90(turns, (-2, -1)), device=check.device_for(None, device))

    @classmethod
    def reflection(
        cls, shape: int | Sequence[int], dim: int = -1, *, device: Device = None
    ) -> "Transformation":
        """`torch.flip` along the dimension `dim` of `shape`."""
        grid = _grid(shape)
        check.indices("dim", check.integer("dim", dim), grid.ndim, -grid.ndim)
        return cls(grid.flip(dim), device=check.device_for(None, device))

    @classmethod
    def nearest(cls, weight: ArrayLike) -> "Transformation":
        """The index map closest to a matrix, such as one from `rules.transformation`."""
        weight = check.floats("weight", weight)
        check.square("weight", weight.shape)
        return cls(weight.argmax(1))

    @overload
    def __matmul__(self, other: "Transformation") -> "Transformation": ...

    @overload
    def __matmul__(self, other: Couplings) -> Couplings: ...

    def __matmul__(self, other: Couplings) -> Couplings:
        """`other`, and then this map. Two index maps give a third."""
        if not isinstance(other, Transformation):
            return super().__matmul__(other)
        if other.size != self.size:
            raise ValueError(
                f"maps of {self.size} and {other.size} neurons cannot be composed; build both for "
                "one shape"
            )
        return Transformation(
            hook(other, "index_map")[hook(self, "index_map")], device=self.index.device
        )

    def index_map(self) -> Tensor:
        """`index`. On the meta device it is on the host instead, if its values were given."""
        return (
            (self._hop_waiting or {}).get("index", self.index) if self.index.is_meta else self.index
        )

    def orbit_length(self) -> int:
        """After how many steps the map has shown every arrangement, but at most N."""
        index = hook(self, "index_map")
        return orbit_length(as_array(index)) if has_values(index) else self.size

    def _detect_symmetry(self) -> bool:
        if self._hop_overrides("field"):
            return super()._detect_symmetry()
        identity = torch.arange(self.size, device=self.index.device)
        return torch.equal(self.index[self.index], identity)

    def _hop_is_built_directed(self) -> bool:
        return True

    def _check_values(self, saved: Saved) -> None:
        index = saved.get("index")
        if index is not None and has_values(index) and ((index < 0) | (index >= self.size)).any():
            raise self._mismatch("has an index out of range")

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        index = self._hop_read("index")

        def lower() -> Term:
            rows = torch.arange(len(index), device=index.device)
            return SparseTerm(rows, index, torch.ones_like(index, dtype=dtype))

        def move(state: Tensor) -> Tensor:
            return state.gather(-1, index.expand_as(state))

        return [FunctionTerm(move, lower, self.size, lambda: 1.0)]


def _grid(shape: int | Sequence[int]) -> Tensor:
    lengths = check.shape(shape)
    return torch.arange(math.prod(lengths), device="cpu").reshape(lengths)
