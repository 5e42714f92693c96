from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.registration import Device
from .._support.representation import format_arguments
from .._support.tracing import has_values
from ..hints import ArrayLike
from ..run.terms import SparseTerm, Term
from .symmetry import Symmetrizable


def as_coo(name: str, weight: Any) -> Tensor:
    """A square, coalesced COO tensor, from any torch layout, a SciPy matrix or dense data.

    It is on the host, since not every device has sparse tensors.
    """
    host = torch.device("cpu")
    if hasattr(weight, "tocoo"):
        weight = weight.tocoo()
        index = torch.from_numpy(np.stack([weight.row, weight.col])).long()
        values = check.tensor(name, weight.data, host)
        weight = torch.sparse_coo_tensor(
            index, values, weight.shape, device=host, check_invariants=True
        )
    if not isinstance(weight, Tensor) or weight.layout == torch.strided:
        weight = check.tensor(name, weight, None if isinstance(weight, Tensor) else host)
    check.square(name, weight.shape)
    return weight.cpu().to_sparse_coo().coalesce()


class Sparse(Symmetrizable):
    """A weight matrix with few entries: a step costs O(entries).

    Args:
        weight: `(N, N)`: a torch sparse tensor of any layout, a SciPy sparse matrix, or dense data,
            whose zeros are dropped.
        trainable: Train the entries that are present. No others ever appear.
        symmetric: As in `Dense`.

    Examples:
        >>> ring = hop.Sparse(torch.eye(3).roll(1, 0).to_sparse())
        >>> ring.field(torch.tensor([1.0, 2.0, 3.0]))
        tensor([3., 1., 2.])
    """

    rows: Tensor
    columns: Tensor
    values: Tensor
    _mirrored_name = "values"
    _hop_index_names = ("rows", "columns", "constraints")

    def __init__(
        self,
        weight: ArrayLike,
        *,
        trainable: bool = False,
        symmetric: bool | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        device = check.device_for(weight, device)
        if isinstance(weight, Tensor) and weight.is_meta:
            # A meta tensor does not even tell how many entries it has. A checkpoint supplies them.
            super().__init__(check.square("weight", weight.shape))
            positions = torch.empty(2, 0, dtype=torch.long, device="meta")
            values = torch.empty(0, dtype=weight.dtype, device="meta")
        else:
            coo = as_coo("weight", weight)
            super().__init__(len(coo))
            positions, values = check.indices("weight", coo.indices(), self.size), coo.values()
        self.rows, self.columns = positions.reshape(2, len(values))
        trainable = trainable or isinstance(weight, torch.nn.Parameter)
        if symmetric and trainable and has_values(values) and not self._partners()[1].all():
            raise ValueError(
                "symmetric=True, but some entries of weight have no mirror entry; pass "
                "weight + weight.T"
            )
        self._hop_register_mirrored(
            check.data("weight", values, dtype), trainable, symmetric, True, device
        )
        for name in ("rows", "columns"):
            self._hop_register_tensor(name, vars(self).pop(name), device=device)

    def extra_repr(self) -> str:
        return format_arguments(self, **self._hop_shown(), entries=len(self.values))

    def _partners(self) -> tuple[Tensor, Tensor]:
        """Where each entry's mirror entry is, and whether it exists."""
        rows, columns = self._hop_read("rows"), self._hop_read("columns")
        own, wanted = rows * self.size + columns, columns * self.size + rows
        places = torch.searchsorted(own, wanted).clamp(max=len(own) - 1)
        return places, own[places] == wanted

    def _hop_initial_std(self) -> float:
        return max(1, len(self.values) / self.size) ** -0.5 / 4

    def _mirror(self, value: Tensor) -> Tensor:
        places, present = (part.to(value.device) for part in self._partners())
        return value[places] * present

    def _hop_are_positions(self, rows: Tensor, columns: Tensor) -> bool:
        inside = (rows >= 0) & (rows < self.size) & (columns >= 0) & (columns < self.size)
        return bool(inside.all() and ((rows * self.size + columns).diff() > 0).all())

    def _hop_knows_its_positions(self) -> bool:
        known = has_values(self.rows) and len(self.rows) > 0
        return known and self._hop_are_positions(self.rows, self.columns)

    def _hop_resized(self, saved: Saved) -> dict[str, tuple[int, ...]]:
        if len(self.rows) or not isinstance(saved.get("rows"), Tensor):
            return {}
        return dict.fromkeys(("rows", "columns", "values"), (saved["rows"].numel(),))

    def _check_values(self, saved: Saved) -> None:
        given = [name for name in ("rows", "columns") if name in saved and has_values(saved[name])]
        if self._hop_knows_its_positions():
            if any(not torch.equal(saved[name].cpu(), getattr(self, name).cpu()) for name in given):
                raise self._mismatch("has its entries at other positions")
            super()._check_values(saved)
        elif len(given) == 2 and not self._hop_are_positions(saved["rows"], saved["columns"]):
            raise self._mismatch("has positions that are out of range or out of order")

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        if not self._hop_knows_its_positions() and {"rows", "columns"} <= saved.keys():
            # The constraints are read off the values by their positions, so those come first.
            shapes, device = self._hop_resized(saved), self.rows.device
            if shapes and self._hop_is_trained("values"):
                self.values.data = self.values.new_empty(shapes["values"])
            elif shapes:
                self.values = self.values.new_empty(shapes["values"])
            for name in ("rows", "columns"):
                setattr(
                    self, name, saved[name].to(None if device.type == "meta" else device, copy=True)
                )
        return super()._hop_adopt(saved, description)

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return [
            SparseTerm(self._hop_read("rows"), self._hop_read("columns"), self._effective(dtype))
        ]
