"""Circular harmonics of a disc of an image. A rotation only changes their phases."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .pictures import gaussian

# The blur with which a ring reads the pixels, which lie as far apart as the rings do.
READING_BLUR = 0.45


class Polar:
    """An orthonormal basis of D harmonics on the unit disc. A *code* holds their coefficients.

    Attributes:
        spokes: The number of turns in a full circle that the harmonics can tell apart.
        kernels: `(D, side²)`. They give the code of a square with a side of `2 · rings + 1`.
    """

    def __init__(self, rings: int, like: Tensor) -> None:
        host: dict[str, Any] = {"dtype": torch.float64, "device": torch.device("cpu")}
        self.spokes, side = 4 * rings, 2 * rings + 1
        angles = torch.arange(self.spokes, **host) * (2 * math.pi / self.spokes)
        # The constant of each ring comes first, then all cosines, then all sines.
        highest = [int(1.4 * ring + 1.7) for ring in range(rings)]
        waves = [(ring, order + 1) for ring in range(rings) for order in range(highest[ring])]
        waves = [(ring, 0) for ring in range(rings)] + 2 * waves
        ring, order = torch.tensor(waves, **host).T
        self.sizes = [rings, *[(len(waves) - rings) // 2] * 2]
        phases = order[:, None] * angles
        phases[-self.sizes[2] :] -= math.pi / 2
        # A ring stands for its share of the area, and the rim counts less: errors grow there.
        radii = ring[:, None] + 0.5
        basis = F.normalize(phases.cos()) * (radii * (1 - (radii / rings) ** 4 / 2)).sqrt()
        down, across = (
            gaussian(radii * wave, side, READING_BLUR) for wave in (-angles.sin(), angles.cos())
        )
        kernels = torch.einsum("ds,dsr,dsc->drc", basis, down, across)
        self.kernels = kernels.flatten(1).to(like.dtype).to(like.device)
        self.orders = order.to(like.dtype).to(like.device)

    def turned(self, codes: Tensor, angles: Tensor) -> Tensor:
        """Codes `(n, C, D)` turned anticlockwise by `angles` `(T,)` or `(n, T)`: `(n, T, C·D)`."""
        constants, cosines, sines = codes.split(self.sizes, -1)
        quarter = torch.cat([constants, -sines, cosines], -1)
        phases = angles[..., None, None] * self.orders
        turned = torch.addcmul(codes[:, None] * phases.cos(), quarter[:, None], phases.sin())
        return turned.flatten(2)

    def invariants(self, codes: Tensor) -> Tensor:
        """Features that no turn changes. Their dot product bounds the best correlation."""
        constants, cosines, sines = codes.split(self.sizes, -1)
        return torch.cat([constants, (cosines.square() + sines.square()).sqrt()], -1).flatten(-2)
