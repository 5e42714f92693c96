"""How well a posed template agrees with a cue, and whether an unrelated one could do as well.

In each window, r is the correlation of the two details, and `1 − r²` is the *misfit*. The constants
were read off the scores of true matches and of unrelated photographs, digits and silhouettes, which
`make bench ARGS=acceptance` prints.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .pictures import ROUNDING, mean

# A window counts half if its detail has this share of the mean variance.
VARIANCE_FLOOR = 0.02
# No misfit counts as less than this, which interpolation alone can cause.
EXACT = 0.003
# The mean of −ln(misfit) between unrelated pictures.
CHANCE = 0.15
# A safety factor on the noise estimate, and the largest share of a misfit that noise may excuse.
NOISE_MARGIN, MOST_EXCUSED = 1.3, 0.95
# The misfits, net of noise, at which a window starts to count as different, and counts fully.
SLIGHT, PLAIN = 0.2, 0.5
# The weight of a window along a straight edge. A window on a corner weighs 1 more.
STRAIGHT = 0.1

# The least precision and correlation of a match, as (texture, bound) points. Unrelated pictures
# come close to a smooth outline, and never to a rich texture.
PRECISION_NEEDED = (0.4, 4.5), (1.5, 3.2), (8, 3.2), (12, 2.5)
CORRELATION_NEEDED = (4, 1.1), (6, 0.99), (9.5, 0.99), (13, 0.65)
# The global correlation tells similar parts from lines of text. Above its usual value it earns a
# bonus, and below it a penalty. Both are small, since a shadow lowers it too.
USUAL_CORRELATION, MAX_CORRELATION_BONUS = 0.75, 0.06
# Below these, nothing is accepted: a lone straight edge fits anywhere, and noise excuses anything.
MIN_TEXTURE, LEAST_CORRELATION = 0.08, 0.45
# The share of its ink that a covered copy may lack, and another part of the same make.
MISSING_IF_COVERED, MISSING_IF_ALIKE = 0.03, 0.08


class Windows(NamedTuple):
    """Local moments of the entry's and the cue's detail, `(B, K, 1, h, w)`.

    Attributes:
        own: The entry's variance.
        shared: The covariance.
        energy: The cue's variance.
        noise: The part of that which is noise.
        roundness: 0 along a straight edge, and 1 where the entry varies alike in all directions.
        area: The number of pixels that the window stands for.
        global_correlation: `(B, K)`: the plain correlation of the two whole pictures.
    """

    own: Tensor
    shared: Tensor
    energy: Tensor
    noise: Tensor
    roundness: Tensor
    area: Tensor
    global_correlation: Tensor

    def scores(self) -> tuple[Tensor, Tensor]:
        """The *closeness* and the *overlap*, from the windows in which either picture has detail.

        The closeness is `√(1 − m)`, for the geometric mean m of the misfit. The windows that fit
        best rule it, so it picks out a covered pattern, but takes two buttons in one frame for the
        same. The overlap is the closeness, times the share of windows that differ by noise alone.
        """
        clear = (self.energy - 2 * self.noise).clamp(min=0)
        faint = VARIANCE_FLOOR * mean(self.energy, self.area) + 2 * self.noise + ROUNDING
        weights = torch.maximum(self._detailed(), clear / (clear + faint)) * self.area
        misfit = 1 - self._explained()
        log_misfit = mean(_log_misfit(misfit), weights).flatten(1)
        best = 1 - math.exp(CHANCE) * EXACT / (1 + EXACT)
        closeness = ((1 - (CHANCE - log_misfit).exp()) / best).clamp(1e-12, 1).sqrt()
        # Shrinking smooths the noise and hides it from its estimate, but not from the residuals.
        residual = self.energy * misfit
        noise = self.noise.maximum(mean((residual + ROUNDING).log(), self.area).exp())
        beyond_noise = misfit - 3 * noise / (self.energy + ROUNDING)
        differs = ((beyond_noise - SLIGHT) / (PLAIN - SLIGHT)).clamp(0, 1)
        share = mean(differs, weights * (STRAIGHT + self.roundness)).flatten(1)
        return closeness.detach(), closeness * (1 - share)

    @torch.no_grad()
    def accepted(self, missing_ink: Tensor | float = 0.0) -> Tensor:
        """Whether part of the entry fits precisely, or all of it fairly well.

        The first holds for a covered or noisy copy, the second for another part of the same make.
        A figure whose ink is partly missing, as P is of B, is not covered, but another figure.
        """
        texture, precision, correlation, likeness = self.measures()
        precise = (precision > bound(PRECISION_NEEDED, texture)) & (
            missing_ink < MISSING_IF_COVERED
        )
        alike = (likeness > bound(CORRELATION_NEEDED, texture)) & (missing_ink < MISSING_IF_ALIKE)
        return (precise | alike) & (texture > MIN_TEXTURE) & (correlation > LEAST_CORRELATION)

    def measures(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The texture, the precision, the mean r, and that with the global correlation's bonus.

        *Texture* is the area of the entry's corners and texture, in hundreds of pixels.
        *Precision* is the cubic mean of −ln(misfit), after noise has been allowed for.
        """
        explained, weights = self._explained(), self._detailed() * self.area * self.roundness
        texture = weights.sum((2, 3, 4)) / 100
        correlation = mean(explained.sqrt(), weights).flatten(1)
        noisy = self.noise / (self.energy + ROUNDING)
        left = torch.maximum(
            1 - explained - NOISE_MARGIN * noisy, (1 - MOST_EXCUSED) * (1 - explained)
        )
        log_misfit = _log_misfit(left / (left + explained))
        precision = mean(log_misfit.clamp(min=0) ** 3, weights / (1 + noisy)).flatten(1) ** (1 / 3)
        bonus = (self.global_correlation - USUAL_CORRELATION) / (1 - USUAL_CORRELATION)
        likeness = correlation + MAX_CORRELATION_BONUS * bonus.clamp(min=-1)
        return texture, precision, correlation, likeness

    def agreement(self) -> Tensor:
        """`(B, K, h, w)`: how far the entry explains the cue in each window, from 0 to 1."""
        fits = (2 * self._explained() - 0.5).clamp(0, 1)
        return (fits * self._detailed() * self.area.clamp(max=1))[:, :, 0]

    def _detailed(self) -> Tensor:
        return self.own / (self.own + VARIANCE_FLOOR * mean(self.own, self.area) + ROUNDING)

    def _explained(self) -> Tensor:
        """r², or 0 where r is negative."""
        own, energy = (x + 1e-5 * mean(x, self.area) + ROUNDING for x in (self.own, self.energy))
        return (self.shared.clamp(min=0).square() / (own * energy)).clamp(max=1)


def _log_misfit(misfit: Tensor) -> Tensor:
    return -((misfit + EXACT) / (1 + EXACT)).log()


def bound(points: tuple[tuple[float, float], ...], texture: Tensor) -> Tensor:
    """The line through `points`, which is level beyond them."""
    line = torch.full_like(texture, points[0][1])
    for (start, low), (end, high) in itertools.pairwise(points):
        line += (high - low) * ((texture - start) / (end - start)).clamp(0, 1)
    return line
