"""Scoring states against patterns under every element of a group at once."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Checkpointed, Saved
from .._support.precision import matmul
from .._support.registration import Constant
from .._support.tracing import has_values

GROUPS = ("shifts", "dihedral", "shifts+dihedral")


class Group(Checkpointed):
    """Index maps, each optionally followed by every cyclic shift.

    Element `map * shifts + shift` applies that map and then rolls by the shift, which counts
    through the lattice in row-major order. Dihedral map k < 4 is k quarter turns, and map 4 + k
    mirrors left and right first. In one dimension there are two: the identity and the reversal.
    """

    _hop_index_names = ("maps",)

    def __init__(
        self,
        shape: tuple[int, ...],
        group: str | Sequence[Any],
        spatial_dims: int | None,
        device: torch.device,
    ) -> None:
        super().__init__()
        dims = min(2, len(shape)) if spatial_dims is None else spatial_dims
        if check.integer("spatial_dims", dims, 1) > len(shape):
            raise ValueError(f"spatial_dims={dims}, but shape {shape} has only {len(shape)}")
        self.name = check.choice("group", group, GROUPS) if isinstance(group, str) else "custom"
        self.size = math.prod(shape)
        self.lattice = shape[-dims:] if "shifts" in self.name else ()
        self.shifts = math.prod(self.lattice)
        if self.name == "custom":
            self._hop_register_tensor("maps", _custom_maps(group, self.size), device=device)
        elif self.name == "shifts":
            self._maps = Constant(torch.arange(self.size, device="cpu")[None])
        else:
            self._maps = Constant(_dihedral_maps(shape, dims))

    @property
    def map_count(self) -> int:
        return len(self._hop_read("maps") if self.name == "custom" else self._maps.value)

    @property
    def order(self) -> int:
        return self.map_count * self.shifts

    def index_maps(self, device: torch.device) -> Tensor:
        """`(map_count, N)`."""
        return self._hop_read("maps") if self.name == "custom" else self._maps.on(device)

    def orbit(self, patterns: Tensor) -> Tensor:
        """Each pattern under each index map: `(P, map_count, N)`."""
        return patterns[:, self.index_maps(patterns.device)]

    def orbit_scores(self, states: Tensor, orbit: Tensor) -> Tensor:
        """`s · g(ξ)` for states `(B, N)` and every element g: `(B, P, order)`."""
        mapped = orbit.flatten(0, 1)
        if not self.lattice or states.shape[0] == 0:
            scores = matmul(states, mapped.T)[..., None].expand(-1, -1, self.shifts)
            return scores.reshape(states.shape[0], len(orbit), self.order)
        dims = tuple(range(-len(self.lattice), 0))
        # Indexing comes before the transform, because ONNX cannot index complex tensors.
        seen, sought = (
            torch.unflatten(rows, -1, (-1, *self.lattice)).unbind(2)
            for rows in (states[:, None], mapped[None])
        )
        spectra = (
            torch.fft.rfftn(own, dim=dims) * torch.fft.rfftn(other, dim=dims).conj()
            for own, other in zip(seen, sought, strict=True)
        )
        spectrum = reduce(torch.add, spectra)
        scores = torch.fft.irfftn(spectrum, s=self.lattice, dim=dims)
        return scores.reshape(states.shape[0], len(orbit), self.order)

    def offsets(self, element: Tensor) -> Tensor:
        """The shift within each element, `(..., spatial dimensions)`."""
        strides = [math.prod(self.lattice[dim + 1 :]) for dim in range(len(self.lattice))]
        return element[..., None] // element.new_tensor(strides) % element.new_tensor(self.lattice)

    def act(self, patterns: Tensor, element: Tensor) -> Tensor:
        """`g(ξ)` for patterns `(B, N)` and elements `(B,)`."""
        moved = patterns.gather(-1, self.index_maps(patterns.device)[element // self.shifts])
        moved = torch.unflatten(moved, -1, (self.size // self.shifts, *self.lattice))
        for dim, offset in enumerate(self.offsets(element).unbind(-1), start=2):
            length = moved.shape[dim]
            sources = (torch.arange(length, device=moved.device) - offset[:, None]) % length
            view = [len(moved), *(length if d == dim else 1 for d in range(1, moved.ndim))]
            moved = moved.gather(dim, sources.reshape(view).expand_as(moved))
        return moved.flatten(1)

    def extra_repr(self) -> str:
        return f"{self.name}, order={self.order}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.name != "custom" and "_maps" not in vars(self):  # once a buffer
            self._maps = Constant(self.get_buffer("maps").clone())
            del self._buffers["maps"]

    def _check_values(self, saved: Saved) -> None:
        maps = saved.get("maps")
        if maps is not None and has_values(maps) and ((maps < 0) | (maps >= self.size)).any():
            raise self._mismatch("has an index map that is out of range")


def _dihedral_maps(shape: tuple[int, ...], dims: int) -> Tensor:
    grid = torch.arange(math.prod(shape), device="cpu").reshape(shape)
    if dims > 1 and shape[-1] != shape[-2]:
        raise ValueError(f"rotations need square images, got shape {shape}; pad them")
    sides = [grid, grid.flip(-1)]
    if dims > 1:
        sides = [side.rot90(turns, (-2, -1)) for side in sides for turns in range(4)]
    return torch.stack(sides).flatten(1)


def _custom_maps(group: Any, size: int) -> Tensor:
    if not hasattr(group, "__len__") or len(group) == 0:
        raise ValueError(
            f"group must be one of {GROUPS}, hop.Poses() or a non-empty list of index maps"
        )
    maps = []
    for entry in group:
        # A `Transformation` stands for its index map.
        given = entry.index_map() if hasattr(entry, "index_map") else entry
        maps.append(check.indices("an index map", given, size))
        if len(maps[-1]) != size:
            raise ValueError(f"every index map must have {size} entries, got {len(maps[-1])}")
    device = "meta" if any(each.is_meta for each in maps) else maps[0].device
    return torch.stack([each.to(device) for each in maps])
