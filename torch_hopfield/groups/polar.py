"""A disc of an image on a polar grid, where a turn is a roll, and as the harmonics of its rings."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

RINGS, SPOKES = 6, 24
# The highest harmonic that each ring keeps, from the inside out.
HARMONICS = (1, 3, 4, 6, 7, 8)
# Any two edges or gradients correlate well, so a disc keeps only this share of its overall slope.
SLOPE_SHARE = 0.5


class Polar:
    """The polar grid on the unit disc, and an orthonormal basis of the harmonics on its rings."""

    def __init__(self, like: Tensor) -> None:
        host: dict[str, Any] = {"dtype": torch.float64, "device": torch.device("cpu")}
        radii, spokes = (torch.arange(RINGS, **host) + 0.5) / RINGS, torch.arange(SPOKES, **host)
        angles = 2 * math.pi * spokes / SPOKES
        # A point stands for its share of the area, and the rim counts less: errors grow there.
        areas = (radii * (1 - radii**4 / 2)).repeat_interleave(SPOKES)
        waves, pairs = [], []
        for highest in HARMONICS:
            phases = angles[:, None] * torch.arange(1, highest + 1, **host)
            both = torch.stack([phases.cos(), phases.sin()], -1).flatten(1)
            waves.append(F.normalize(F.pad(both, (1, 0), value=1.0), dim=0))
            pairs.append(
                torch.block_diag(torch.zeros(1, 0, **host), *[torch.ones(2, 1, **host)] * highest)
            )
        basis, pairing = torch.block_diag(*waves), torch.block_diag(*pairs)
        rolled = [basis.view(RINGS, SPOKES, -1).roll(k, 1).flatten(0, 1) for k in range(SPOKES)]
        columns, rows = (radii.outer(wave).flatten() for wave in (angles.cos(), -angles.sin()))
        slopes = F.normalize(torch.stack([columns, rows]) * areas.sqrt() @ basis, dim=1)

        def placed(table: Tensor) -> Tensor:
            return table.to(like.dtype).to(like.device)

        self.columns, self.rows, self.areas = map(placed, (columns, rows, areas / areas.sum()))
        self.basis, self.pairing = placed(basis), placed(pairing)
        self.encoder = placed(basis - (1 - SLOPE_SHARE) * basis @ slopes.T @ slopes)
        self.turns = placed(torch.stack([basis.T @ turned for turned in rolled]))
        self.even = placed(torch.eye(len(pairing), **host)[:, pairing.sum(1) == 0])

    def encode(self, discs: Tensor, weights: Tensor | None = None) -> Tensor:
        """Discs `(..., points)` less their means, as harmonics `(..., D)`."""
        areas = self.areas if weights is None else self.areas * weights
        means = (discs * areas).sum(-1, keepdim=True) / areas.sum(-1, keepdim=True).clamp(min=1e-6)
        return (discs - means) * (areas / self.areas.sqrt()) @ self.encoder

    def variance(self, discs: Tensor, weights: Tensor) -> Tensor:
        """The variance of the points that count, times their share of the disc."""
        areas = self.areas * weights
        totals = (discs * areas).sum(-1)
        return (discs.square() * areas).sum(-1) - totals.square() / areas.sum(-1).clamp(min=1e-6)

    def invariants(self, codes: Tensor) -> Tensor:
        """Features that no rotation changes. Their dot product bounds the best correlation."""
        amplitudes = (codes.square() @ self.pairing).sqrt()
        return torch.cat([codes @ self.even, amplitudes], -1).flatten(-2)
