from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from ..plan.terms import SparseTerm, Term
from .mirrored import Mirrored


def as_coo(name: str, weight: Any) -> Tensor:
    """A square, coalesced COO tensor, from any torch layout, a SciPy matrix or dense data."""
    if hasattr(weight, "tocoo"):
        weight = weight.tocoo()
        index = torch.from_numpy(np.stack([weight.row, weight.col])).long()
        values = check.tensor(name, weight.data)
        weight = torch.sparse_coo_tensor(index, values, weight.shape, check_invariants=True)
    if not isinstance(weight, Tensor) or weight.layout == torch.strided:
        weight = check.tensor(name, weight)
    check.square(name, weight.shape)
    return weight.to_sparse_coo().coalesce()


class Sparse(Mirrored):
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

    def __init__(
        self, weight: Any, *, trainable: bool = False, symmetric: bool | None = None
    ) -> None:
        coo = as_coo("weight", weight)
        super().__init__(len(coo))
        rows, columns = check.indices("weight", coo.indices(), self.size).reshape(2, -1)
        self.register_buffer("rows", rows.clone())
        self.register_buffer("columns", columns.clone())
        values = check.floats("weight", coo.values())
        trainable = trainable or isinstance(weight, torch.nn.Parameter)
        if symmetric and trainable and not self._partners()[1].all():
            raise ValueError(
                "symmetric=True, but some entries of weight have no mirror entry; pass "
                "weight + weight.T"
            )
        self._hold_mirrored(values, trainable, symmetric, self_coupling=True)

    def extra_repr(self) -> str:
        return f"size={self.size}, entries={len(self.values)}"

    def _partners(self) -> tuple[Tensor, Tensor]:
        """Where each entry's mirror entry is, and whether it exists."""
        own, wanted = self.rows * self.size + self.columns, self.columns * self.size + self.rows
        places = torch.searchsorted(own, wanted).clamp(max=len(own) - 1)
        return places, own[places] == wanted

    def _mirror(self, value: Tensor) -> Tensor:
        places, present = self._partners()
        return value[places] * present

    def _check_values(self, saved: Mapping[str, Any]) -> None:
        for name in ("rows", "columns"):
            if name in saved and not torch.equal(saved[name].cpu(), getattr(self, name).cpu()):
                raise self._mismatch("has its entries at other positions")
        super()._check_values(saved)

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return [SparseTerm(self.rows, self.columns, self._effective(dtype))]
