"""What a user would match pictures with instead: OpenCV's SIFT, and correlation in plain torch."""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

# Lowe's ratio, and the fewest matches that must agree on a pose.
RATIO, LEAST_INLIERS = 0.8, 4


class Sift:
    """SIFT with RANSAC. The patterns' features are found once."""

    def __init__(self, patterns: np.ndarray) -> None:
        self.detector = cv2.SIFT_create()
        self.stored = [self._features(pattern) for pattern in patterns]

    def match(self, picture: np.ndarray) -> tuple[int, np.ndarray | None]:
        """The pattern with the most inliers, or −1, and its matrix."""
        seen = self._features(picture)
        fits = [_fit(*own, *seen) for own in self.stored]
        index = int(np.argmax([inliers for inliers, _ in fits]))
        return (index, fits[index][1]) if fits[index][0] >= LEAST_INLIERS else (-1, None)

    def _features(self, picture: np.ndarray) -> tuple[np.ndarray, Any]:
        grey = cv2.normalize(picture, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
        points, descriptors = self.detector.detectAndCompute(grey, None)
        # The detector doubles the picture first, which moves its points by a quarter of a pixel.
        return np.float32([point.pt for point in points]) - 0.25, descriptors


def _fit(own: np.ndarray, codes: Any, seen: np.ndarray, seen_codes: Any) -> tuple[int, Any]:
    if min(len(own), len(seen)) < 2:
        return 0, None
    pairs = cv2.BFMatcher().knnMatch(codes, seen_codes, k=2)
    good = [(a.queryIdx, a.trainIdx) for a, b in pairs if a.distance < RATIO * b.distance]
    if len(good) < LEAST_INLIERS:
        return 0, None
    first, second = np.array(good).T
    matrix, inliers = cv2.estimateAffinePartial2D(own[first], seen[second], method=cv2.RANSAC)
    if matrix is None or not 0.6 < np.hypot(*matrix[0, :2]) < 1.6:
        return 0, None
    return int(inliers.sum()), matrix


def _turned(patterns: Tensor) -> Tensor:
    """Patterns `(P, H, W)` at 36 angles and 7 scales: `(252, P, H, W)`."""
    angles, scales = torch.cartesian_prod(
        torch.arange(36) * torch.pi / 18, 2 ** torch.linspace(-0.5, 0.5, 7)
    ).T
    cos, sin = angles.cos() / scales, angles.sin() / scales
    maps = torch.stack([cos, -sin, 0 * cos, sin, cos, 0 * cos], 1).view(-1, 2, 3).to(patterns)
    stack = patterns.expand(len(maps), -1, -1, -1)
    return F.grid_sample(stack, F.affine_grid(maps, list(stack.shape), False), align_corners=False)


def correlated(patterns: np.ndarray, cues: np.ndarray, device: torch.device) -> Tensor:
    """The pattern that correlates best with each cue, at any cyclic shift."""
    turned = _turned(torch.tensor(patterns).float().to(device))
    centred = turned - turned.mean((2, 3), keepdim=True)
    spectra = torch.fft.rfft2(F.normalize(centred.flatten(2), dim=2).view_as(turned)).conj()
    images = torch.tensor(cues).float().to(device)
    scores = [torch.fft.irfft2(spectra * torch.fft.rfft2(cue)).amax((0, 2, 3)) for cue in images]
    return torch.stack(scores).argmax(1)


def slid(part: np.ndarray, scene: np.ndarray, device: torch.device) -> np.ndarray:
    """The row and column at which the part's normalised correlation with the scene is highest."""
    image, pattern = (torch.tensor(x).float().to(device) for x in (scene, part))
    planes = F.pad(torch.stack([pattern, torch.ones_like(pattern)]), (len(part) // 2,) * 4)
    spectra = torch.fft.rfft2(torch.stack([image, image.square()]))

    def correlations() -> Iterator[Tensor]:
        for values, mask in _turned(planes):
            centred = values - mask * values.sum() / mask.sum()
            own = torch.fft.rfft2(torch.stack([centred, mask, mask]), image.shape).conj()
            shared, total, squares = torch.fft.irfft2(own * spectra[[0, 0, 1]])
            variance = (squares - total.square() / mask.sum()).clamp(min=1e-3)
            yield shared / (centred.norm() * variance.sqrt())

    place = max((each.flatten().max(0) for each in correlations()), key=lambda top: top.values)
    corner = np.array(divmod(int(place.indices), image.shape[1]))
    return (corner + (planes.shape[-1] - 1) / 2) % image.shape
