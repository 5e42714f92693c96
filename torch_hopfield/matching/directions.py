"""A dense search of a scene by the directions of its gradients, at a short list of poses.

The score is the mean cosine between the template's and the scene's gradients. It is blind to
contrast and to all that surrounds the template, so it suits what a coarse scan blurs away: small
patterns, fine print and thin masks.
"""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import centred_axis, inside, mapped, sample
from .candidates import Candidates
from .pictures import ROUNDING, Pictures, total
from .templates import Templates

# A template's gradient counts fully from about this share of the typical size on.
FAINT = 0.5
# The z-score that a place needs, and the limits of the resulting bound on its score.
DEVIATIONS, LEAST_SCORE, ENOUGH_SCORE = 4.5, 0.25, 0.65
# The places that are kept for an entry: a fixed number, and one more for each squared spread.
LEAST_PLACES = 32
LEAST_BLOCK = 64


def dense_candidates(templates: Templates, scene: Pictures, turns: Tensor) -> Candidates:
    """`(1, K)` places in a scene `(1, C, H, W)` at which an entry fits under one of the `turns`."""
    size = _kernel_size(templates.frame, turns)
    correlator = _Correlator(_directions(scene), size)
    most = LEAST_PLACES + round(math.prod(scene.frame) / templates.spread**2)
    found = []
    for entry in torch.arange(len(templates), device=turns.device).split(1):
        kernels = _kernels(templates.pictures(entry), turns, size)
        scores, poses, offsets = map(torch.cat, zip(*correlator.peaks(kernels), strict=True))
        kept = scores.topk(min(most, len(scores))).indices[None]
        found.append(Candidates(entry.expand_as(kept), turns[poses[kept]], offsets[kept]))
    return Candidates.joined(found)


class _Correlator:
    """Slides kernels of one `size` over `planes` `(C, H, W)`, by FFT in overlapping blocks."""

    def __init__(self, planes: Tensor, size: list[int]) -> None:
        self.size, self.frame = size, planes.shape[1:]
        self.busy_share = planes.square().sum(0).mean() + 1e-6
        self.block = [
            min(max(LEAST_BLOCK, 1 << (3 * kernel).bit_length()), 32 * -(-(side + kernel) // 32))
            for side, kernel in zip(self.frame, size, strict=True)
        ]
        self.step = [block - kernel + 1 for block, kernel in zip(self.block, size, strict=True)]
        padding: list[int] = []
        for side, kernel, step in zip(self.frame, size, self.step, strict=True):
            padding[:0] = kernel // 2, -side % step + (kernel - 1) // 2
        blocks = F.pad(planes, padding)
        for dim in (1, 2):
            blocks = blocks.unfold(dim, self.block[dim - 1], self.step[dim - 1])
        self.spectra = torch.fft.rfft2(blocks)

    def peaks(self, kernels: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The scores, the kernels' numbers and the offsets at the local maxima that stand out."""
        (height, width), (down, across) = self.frame, self.step
        for part in chunks(len(kernels), 2 * self.spectra[0].numel(), kernels.device):
            scores = self._scores(kernels[part])
            deviation = (scores[0].square().mean() / self.busy_share).sqrt()
            top = scores.amax(0).transpose(1, 2).flatten(0, 1).flatten(1)[:height, :width]
            least = (DEVIATIONS * deviation).clamp(LEAST_SCORE, ENOUGH_SCORE)
            rows, columns = _local_maxima(top, least)
            there = scores[:, rows // down, columns // across, rows % down, columns % across]
            # A kernel of even size has its centre between two pixels.
            right = columns - (width - self.size[1] % 2) / 2
            up = (height - self.size[0] % 2) / 2 - rows
            offsets = torch.complex(right.to(top.dtype), up.to(top.dtype))
            yield top[rows, columns], part.start + there.argmax(0), offsets

    def _scores(self, kernels: Tensor) -> Tensor:
        """`(n, blocks down, blocks across, rows, columns)`."""
        spectra = torch.fft.rfft2(kernels, self.block).conj_physical()[:, :, None, None]
        product = spectra[:, 0] * self.spectra[0]
        for plane in range(1, len(self.spectra)):
            product.addcmul_(spectra[:, plane], self.spectra[plane])
        return torch.fft.irfft2(product, self.block)[..., : self.step[0], : self.step[1]]


def _local_maxima(scores: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and columns of the local maxima. Only scores from `least` on are tested."""
    rows, columns = (scores > least).nonzero().T
    near = torch.arange(-1, 2, device=scores.device)
    down = (rows[:, None, None] + near[:, None]).clamp(0, scores.shape[0] - 1)
    across = (columns[:, None, None] + near).clamp(0, scores.shape[1] - 1)
    highest = scores[rows, columns] >= scores[down, across].amax((1, 2))
    return rows[highest], columns[highest]


def _kernel_size(frame: tuple[int, int], turns: Tensor) -> list[int]:
    """The size that holds the frame under all turns. Its parity is the frame's, to avoid blur."""
    cos, sin, sizes = turns.real.abs(), turns.imag.abs(), []
    for side, other in (frame, frame[::-1]):
        extent = float((cos * side + sin * other).max())
        sizes.append(max(2 + side % 2, side - 2 + 2 * math.ceil((extent - side) / 2 - 0.01)))
    return sizes


def _kernels(entry: Pictures, turns: Tensor, size: list[int]) -> Tensor:
    """`(turns, 2 C, *size)`, scaled so that a copy of the entry scores 1."""
    values, weights = entry
    down, across = (centred_axis(side + 2, values) for side in size)
    columns, rows = mapped(1 / turns, torch.zeros_like(turns), across, down)
    counted = inside(columns, rows, entry.frame)[:, None]
    if weights is not None:
        # A hidden pixel takes the mean of its neighbours, so that the mask's rim is no edge.
        around, share = (F.avg_pool2d(x, 3, 1, 1) for x in (values * weights, weights))
        values = torch.where(weights > 0, values, around / (share + 1e-6))
        counted = counted * sample(weights.expand(len(turns), -1, -1, -1), columns, rows)
    gradients = _sobel(sample(values.expand(len(turns), -1, -1, -1), columns, rows))
    counted = F.avg_pool2d(counted, 3, 1) ** 6
    energy = gradients.square().sum(1, True)
    typical = total(energy * counted) / (total(counted) + 1e-12)
    gain = counted * (energy + FAINT**2 * typical + ROUNDING).rsqrt()
    return gradients * gain / (total(energy.sqrt() * gain) + 1e-12)


def _directions(scene: Pictures) -> Tensor:
    """Unit gradients `(2 C, H − 2, W − 2)`, which are 0 where the scene is flat or hidden."""
    gradients = _sobel(scene.values)
    gain = (gradients.square().sum(1, True) + ROUNDING).rsqrt_()
    if scene.weights is not None:
        gain *= F.avg_pool2d(scene.weights, 3, 1) > 0.95
    return gradients.mul_(gain)[0]


def _sobel(images: Tensor) -> Tensor:
    """From `(n, C, H, W)` to `(n, 2 C, H − 2, W − 2)`."""
    pairs = images[..., 1:, :] + images[..., :-1, :]
    means = pairs[..., 1:] + pairs[..., :-1]
    down, across = means.diff(dim=-2), means.diff(dim=-1)
    return torch.cat([down[..., 1:] + down[..., :-1], across[..., 1:, :] + across[..., :-1, :]], 1)
