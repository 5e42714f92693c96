"""Pairs of an entry and a pose, and the ranges within which they may move."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..groups.poses import Poses, angle_range

# How far outside its ranges a pose may lie and still count as on their edge: in degrees, as a
# factor of scale, and in working pixels.
ANGLE_TOLERANCE, SCALE_TOLERANCE, SHIFT_TOLERANCE = 1.5, 1.03, 0.75
# A search may go this many tolerances outside, so that it can tell the edge from what lies beyond.
SEARCH_MARGIN = 4
# A change of pose that spoils less than this share of the squared correlation goes unnoticed.
NEGLIGIBLE = 0.005


class PoseMatch(NamedTuple):
    """What a search gives: `(B, k)` different patterns for each cue, the best first.

    Attributes:
        overlap: Differentiable in the cue.
        allowed: Whether the true pose is one of the group's.
        accepted: Whether the fit is better than an unrelated picture's would be.
    """

    index: Tensor  # type: ignore[assignment]
    element: Tensor
    overlap: Tensor
    allowed: Tensor
    accepted: Tensor


class Candidates(NamedTuple):
    """K entries for each cue, `(B, K)`, with the turns and offsets of a `Pose`."""

    entries: Tensor
    turn: Tensor
    offset: Tensor

    def at(self, places: Tensor | slice) -> "Candidates":
        """The candidates at `places`: a slice, or `(B, k)` indices."""
        if isinstance(places, slice):
            return Candidates(*(part[:, places] for part in self))
        rows = torch.arange(len(places), device=places.device)[:, None]
        return Candidates(*(part[rows, places] for part in self))

    @staticmethod
    def joined(parts: Sequence["Candidates"]) -> "Candidates":
        return Candidates(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))

    def scaled(self, factor: float, origin: Tensor | complex = 0) -> "Candidates":
        """For a cue that is `factor` times as large, and has its old centre at `origin`."""
        return Candidates(self.entries, self.turn * factor, self.offset * factor + origin)

    def where(self, chosen: Tensor) -> "Candidates":
        """The candidates of a single cue at which `chosen` `(K,)` is set."""
        return self.at(chosen.nonzero().T)

    def best(self, priority: Tensor, count: int) -> "Candidates":
        return self.at(priority.topk(min(count, priority.shape[1])).indices)

    def moved(self, change: Tensor, pivot: Tensor | float) -> "Candidates":
        """After a Gauss-Newton step `(B, K, 4)`, whose columns are those of `warp_jacobian`."""
        growth, shift = torch.view_as_complex(change.unflatten(-1, (2, 2)).contiguous()).unbind(-1)
        turn = self.turn / (1 + growth / (growth.abs() / 0.3).clamp(min=1))
        offset = self.offset + (self.turn - turn) * pivot - turn * shift
        return Candidates(self.entries, turn, offset)


def order_by_label(labels: Tensor, priority: Tensor) -> Tensor:
    """The order `(B, K)` that sorts by label, and puts the best of each label first."""
    by_priority = priority.argsort(dim=1, descending=True, stable=True)
    return by_priority.gather(1, labels.gather(1, by_priority).argsort(dim=1, stable=True))


def warp_jacobian(by_row: Tensor, by_column: Tensor, rows: Tensor, columns: Tensor) -> list[Tensor]:
    """From an image's gradient, its derivatives by scale, angle, and shifts right and up."""
    return [
        by_column * columns + by_row * rows,
        by_column * rows - by_row * columns,
        by_column,
        -by_row,
    ]


def solve_damped(normal: Tensor, target: Tensor) -> Tensor:
    """The solution of normal equations, `(..., n, n)` and `(..., n, 1)`, slightly damped."""
    normal = normal + torch.diag_embed(1e-3 * normal.diagonal(0, -2, -1) + 1e-7)
    return torch.linalg.solve_ex(normal, target).result[..., 0].nan_to_num(0, 0, 0)


class Ranges(NamedTuple):
    """The ranges of `Poses`, with the largest shifts down and across in working pixels."""

    poses: Poses
    max_shift: tuple[float, float]

    def confined(self, found: Candidates, pivot: Tensor, tolerances: float = 0) -> Candidates:
        """The nearest poses within the ranges, widened by `tolerances`. Turning keeps `pivot`."""
        (first, last), (low, high) = angle_range(self.poses), self.poses.scale
        middle = math.radians(first + last) / 2
        half_range = math.radians((last - first) / 2 + tolerances * ANGLE_TOLERANCE)
        angle = (found.turn.angle() - middle + math.pi) % (2 * math.pi) - math.pi
        margin = SCALE_TOLERANCE**tolerances
        scale = found.turn.abs().clamp(low / margin, high * margin)
        turn = torch.polar(scale, middle + angle.clamp(-half_range, half_range))
        offset = found.offset + (found.turn - turn) * pivot
        rows, columns = (max_shift + tolerances * SHIFT_TOLERANCE for max_shift in self.max_shift)
        offset = torch.complex(offset.real.clamp(-columns, columns), offset.imag.clamp(-rows, rows))
        return Candidates(found.entries, turn, offset)

    def exceeded(self, found: Candidates, pivot: Tensor, curvature: Tensor) -> Tensor:
        """Whether poses lie outside, by a change that matters: a disc's angle never does."""
        near, within = (self.confined(found, pivot, tolerances) for tolerances in (1, 0))
        outside = (near.turn / found.turn - 1).abs() + 0.1 * (near.offset - found.offset).abs()
        parts = within.turn / found.turn - 1, (within.offset - found.offset) / found.turn
        change = torch.cat([torch.view_as_real(part) for part in parts], -1)
        loss = (change[..., None] * curvature * change[..., None, :]).sum((-2, -1))
        return (outside > 1e-3) & (loss > NEGLIGIBLE)
