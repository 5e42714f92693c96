import itertools
import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from ..couplings import Local
from ..dynamics import Asynchronous
from ..hints import ArrayLike
from ..network import HopfieldNetwork
from ..neurons import Binary
from ..run import lattice
from .solution import Solution

TILE = 32
MAX_BLUR = 4.0
HOT, COLD = 0.08, 0.005


def halftone(
    image: ArrayLike,
    *,
    blur: float = 1.2,
    sweeps: int = 100,
    generator: torch.Generator | None = None,
) -> Solution:
    """Black and white dots, 0 and 1, that look like `image` to an eye that blurs.

    The objective is the mean square of the blurred difference, taken as zero beyond the edges.

    Args:
        image: `(H, W)` or `(..., H, W)`: floats from 0 to 1, or integers from 0 to 255.
        blur: The standard deviation of the eye's Gaussian in pixels, at most 4.
        sweeps: The length of the annealing schedule.
        generator: The source of randomness.

    Examples:
        >>> round(hop.optimize.halftone(torch.full((32, 32), 0.3)).solution.mean().item(), 1)
        0.3
    """
    grey = _as_grey(image)
    spread = check.number("blur", check.positive("blur", blur), most=MAX_BLUR)
    offsets = torch.arange(
        -math.ceil(2.5 * spread), math.ceil(2.5 * spread) + 1, device=grey.device
    )
    eye = (-0.5 * (offsets / spread) ** 2).softmax(0)
    profile = lattice.correlate(F.pad(eye, (len(eye) // 2,) * 2), eye, "open")
    cooling = np.geomspace(HOT, COLD, check.integer("sweeps", sweeps, 1)).tolist()
    dots = _settle(grey, profile / profile.max(), [cooling, 0.0], generator)
    error = _blurred(F.pad(dots - grey, (len(eye) // 2,) * 4), eye).square().sum() / grey.numel()
    return Solution(dots, float(error), bool(((dots == 0) | (dots == 1)).all()))


def _settle(
    grey: Tensor, profile: Tensor, passes: list[Any], generator: torch.Generator | None
) -> Tensor:
    """Descend `½ eᵀKe` for the error e, where K is `profile` along both axes.

    Tiles that do not touch go through one small network as a batch, and the rest of the picture
    is their external field. Memory then does not grow with the number of connections.
    """
    height, width = grey.shape[-2:]
    margins = (0, -width % (2 * TILE), 0, -height % (2 * TILE))
    target, outside = F.pad(grey, margins), F.pad(torch.ones_like(grey), margins) == 0
    couplings = Local(-profile.outer(profile), (TILE, TILE), boundary="open", self_coupling=False)
    dots = target.clone()
    for temperature, *corner in itertools.product(passes, (0, 1), (0, 1)):
        dynamics = Asynchronous(temperature=temperature)
        network = HopfieldNetwork(couplings, Binary((0, 1)), dynamics, bias=-0.5)
        tiles = _tiles(dots, *corner)
        start = tiles.flatten(-2).clone()
        tiles.zero_()
        external = _tiles(_blurred(target - dots, profile), *corner).flatten(-2)
        clamp = _tiles(outside, *corner).flatten(-2)
        result = network.run(start, external=external, clamp=clamp, generator=generator)
        tiles.copy_(result.state.view(tiles.shape))
    return dots[..., :height, :width].clone()


def _tiles(picture: Tensor, row: int, column: int) -> Tensor:
    """A view of every second tile in both directions, `(..., rows, columns, TILE, TILE)`."""
    return picture.unfold(-2, TILE, TILE).unfold(-2, TILE, TILE)[..., row::2, column::2, :, :]


def _blurred(picture: Tensor, profile: Tensor) -> Tensor:
    return lattice.correlate(lattice.correlate(picture.mT, profile, "open").mT, profile, "open")


def _as_grey(image: Any) -> Tensor:
    pixels = check.tensor("image", np.asarray(image) if hasattr(image, "getbands") else image)
    if pixels.ndim < 2 or pixels.numel() == 0:
        raise ValueError(f"image must have shape (H, W) or (..., H, W), got {tuple(pixels.shape)}")
    if pixels.ndim > 2 and pixels.shape[-1] in (3, 4) and pixels.shape[-3] > 4:
        raise ValueError(
            f"image has shape {tuple(pixels.shape)}, which looks like channels last; convert it to "
            "grey, or move the channels to the front"
        )
    whole = not pixels.is_floating_point() and pixels.dtype != torch.bool
    grey = pixels.detach().float() / (255 if whole else 1)
    if grey.min() < -1e-4 or grey.max() > 1 + 1e-4:
        raise ValueError(
            f"image runs from {pixels.min():g} to {pixels.max():g}; scale it to floats from 0 to "
            "1, or integers from 0 to 255"
        )
    return grey.clamp(0, 1)
