"""Chooses β and λ by leave-one-out cross-validation, on a sample of keys and their neighbours.

The error of a stored key's own recall counts too. Where values follow no rule, it is what keeps
the memory from answering every cue with their mean. A key is left out together with its copies,
which would give its value away. Nothing here depends on the order of the keys.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .index import Index
from .probes import NEAR_COPY, Probes, far_neighbour
from .projection import SINGLE_RIDGE, Kernel, pairwise_scores

RECALL_WEIGHT = 0.5
# The softmax's β, times half the squared spacing of the keys, is tried within these powers of two.
SOFTMAX_POWERS = -2, 8
# The kernel's β lies between these multiples of one over a patch's size, and over the spacing.
FLATTEST, SHARPEST = 0.125, 3.0
MOST_BETAS = 14
RIDGES = 1e-6, 1e-4, 1e-2, 0.1, 1.0
# A ridge must lower the error by this share for each factor of ten that it lies from the usual one.
USUAL_RIDGE = {True: 1e-2, False: 1e-4}
RIDGE_PRIOR = 0.01
# Only the inner keys of a patch have neighbours on all sides.
INNER = 96
COLUMNS = 32
# Keys are copies if they are `COPY_GAP` times nearer than the next key, and their values differ by
# less than `SAME_VALUE` of the values' spread.
COPY_GAP, SAME_VALUE = 4.0, 0.2


def narrowed(values: Tensor, places: Tensor) -> Tensor:
    """The values at `places`. A few columns stand for those of wide values."""
    return (values if values.ndim == 1 else values[:, :: -(-values.shape[1] // COLUMNS)])[places]


def ridges_for(widest: torch.dtype) -> tuple[float, ...]:
    return tuple(ridge for ridge in RIDGES if widest == torch.float64 or ridge >= SINGLE_RIDGE)


def softmax_betas(spacing: float) -> list[float]:
    """Falling powers of √2."""
    first, (low, high) = round(-2 * math.log2(spacing)), SOFTMAX_POWERS
    return [2 ** ((first + k) / 2) for k in range(2 * high, 2 * low - 1, -1)]


def kernel_betas(spacing: float, size: float) -> list[float]:
    """Falling powers of two. They lie far enough apart that a new key seldom changes the best."""
    sharpest = math.floor(math.log2(SHARPEST / spacing))
    flattest = math.ceil(math.log2(FLATTEST / size))
    return [2.0**power for power in range(sharpest, min(flattest, sharpest) - 1, -1)][:MOST_BETAS]


def softmax_errors(half_squares: Tensor, values: Tensor, betas: list[float], cut: bool) -> Tensor:
    """The mean squared error for each β, among lists of neighbours that may be `cut` off.

    `half_squares` are `(m, k)` and rise; their keys' `values` are `(m, k, V)`, or labels `(m, k)`.
    """
    listed = _before_last_tie(half_squares) if cut else torch.ones_like(half_squares).bool()
    rows = torch.arange(len(values), device=values.device)[:, None]
    if values.ndim == 3:
        values = values.to(half_squares.dtype)
        mean, scale = _mean_and_scale(values[listed])
        values = (values - mean) * scale
    order = (values if values.ndim == 2 else values.sum(2)).argsort(dim=1, stable=True)
    values = values[rows, order.gather(1, half_squares.gather(1, order).argsort(stable=True))]
    error, by_mean, agreeing = (_value_errors if values.ndim == 3 else _label_errors)(values)
    others = listed & ~_copies(half_squares, agreeing)
    others = torch.where(others.any(1, True), others, listed)
    left, own = (
        torch.stack([error((start - beta * half_squares).softmax(1)) for beta in betas])
        for start in (torch.where(counted, 0, -math.inf) for counted in (others, listed))
    )
    if left.min() >= by_mean * (1 - 0.5 / len(half_squares) ** 0.5):
        # The values follow no rule, so the first and sharpest β is as good as any.
        return torch.zeros_like(left)
    return (left + RECALL_WEIGHT * own).clamp(min=1e-9 * by_mean)


def _before_last_tie(half_squares: Tensor) -> Tensor:
    """Which of the keys that tie for the last place a list holds depends on their order."""
    return (half_squares < half_squares[..., -1:]) | (half_squares == half_squares[..., :1])


def _copies(half_squares: Tensor, agreeing: Tensor) -> Tensor:
    """Which of a key's rising neighbours are equal to it, or nearly so and `agreeing` in value."""
    following = F.pad(half_squares[:, 1:], (0, 1))
    last = (following > COPY_GAP**2 * half_squares) & ((~agreeing).cumsum(1) == 0)
    last &= half_squares < NEAR_COPY**2 * far_neighbour(half_squares)
    return (last.flip(1).cumsum(1).flip(1) > 0) | (half_squares == 0)


def _mean_and_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and scale that give the columns of `(n, V)` equal variances, which sum to 1."""
    size = values.abs().amax(0).clamp(min=torch.finfo(values.dtype).tiny)
    spread, mean = torch.std_mean(values / size, 0, correction=0)
    varies = spread > 1e-7
    return mean * size, torch.where(varies, 1 / (spread * size * varies.sum().sqrt()), 0)


Errors = tuple[Callable[[Tensor], Tensor], Tensor, Tensor]


def _value_errors(values: Tensor) -> Errors:
    """The error of weights `(m, k)`, that of the mean as an answer, and which neighbours agree."""
    targets, by_mean = values - values[:, :1], values[:, 0].var(0, correction=0).sum()

    def error(weights: Tensor) -> Tensor:
        return (weights[:, None] @ targets).square().sum() / len(weights)

    return error, by_mean, targets.norm(dim=2) < SAME_VALUE


def _label_errors(labels: Tensor) -> Errors:
    """The same for one-hot labels, which are numbered anew in each row."""
    ordered, order = labels.sort(1)
    numbers = (ordered.diff(dim=1, prepend=ordered[:, :1]) != 0).cumsum(1)
    numbers = torch.empty_like(numbers).scatter(1, order, numbers)

    def error(weights: Tensor) -> Tensor:
        shares = torch.zeros_like(weights).scatter_add(1, numbers, weights)
        return (shares.square().sum(1, True) + 1 - 2 * shares.gather(1, numbers[:, :1])).mean()

    return error, (labels[:, :1] != labels[:, 0]).float().mean(), labels == labels[:, :1]


class Patch:
    """A probe's neighbours, on the host. Its errors are kept, since few new keys fall into it."""

    def __init__(self, keys: Tensor, values: Tensor, whole: bool) -> None:
        """The first of the `keys` is the probe."""
        keys, values = keys.cpu().double(), values.cpu()
        self.labelled = not values.is_floating_point()
        values = F.one_hot(values.unique(return_inverse=True)[1]) if self.labelled else values
        # n copies act as one key with their mean value and 1/n of the ridge.
        distinct, inverse, counts = keys.unique(dim=0, return_inverse=True, return_counts=True)
        sums = keys.new_zeros(len(distinct), values.shape[1]).index_add(0, inverse, values.double())
        order = (distinct - keys[0]).norm(dim=1).argsort(stable=True)
        scores, values = pairwise_scores(distinct[order]), (sums / counts[:, None])[order]
        kept, groups = self._originals(scores, values).unique(return_inverse=True)
        self.scores, self.values = scores[kept][:, kept], values[kept]
        self.root_counts = groups.bincount(counts[order].double()).sqrt()[:, None]
        self.inner, self.mean = len(self.values[: None if whole else INNER]), self.values.mean(0)
        self._sums: dict[tuple[float, tuple[float, ...]], Tensor] = {}

    def errors(self, beta: float, ridges: tuple[float, ...], mean: Tensor | float) -> Tensor:
        """For each ridge and column, if values are read as departures from `mean`."""
        if (beta, ridges) not in self._sums:
            self._sums[beta, ridges] = self._summed(beta, ridges)
        (own, mixed, constant), shift = self._sums[beta, ridges], self.mean - mean
        return own + 2 * shift * mixed + shift**2 * constant

    def _summed(self, beta: float, ridges: tuple[float, ...]) -> Tensor:
        """The errors are quadratic in the mean. These are the coefficients, `(3, ridges, V)`."""
        roots = self.root_counts
        sizes, vectors = torch.linalg.eigh(roots * Kernel(beta, 0).of(self.scores) * roots.T)
        inner, ridge = vectors[: self.inner], sizes.new_tensor(ridges)[:, None, None]
        # These rows of (G + λI)⁻¹, times V, give both kinds of error.
        rows = inner / (sizes.clamp(min=0) + ridge)
        weights = (rows * inner).sum(2, True) ** -2 + RECALL_WEIGHT * ridge**2
        rows, columns = rows / roots[: self.inner], (roots * vectors).T
        own, constant = rows @ (columns @ (self.values - self.mean)), rows @ columns.sum(1, True)
        products = own * own, own * constant, (constant * constant).expand_as(own)
        return torch.stack([(weights * product).sum(1) for product in products])

    def _originals(self, scores: Tensor, values: Tensor) -> Tensor:
        """For each key, the place of the first of its near copies."""
        if not self.labelled:
            mean, scale = _mean_and_scale(values)
            values = (values - mean) * scale
        half_squares, order = (-scores).sort(dim=1, stable=True)
        copies = _copies(half_squares, torch.cdist(values, values).gather(1, order) < SAME_VALUE)
        return order.masked_fill(~copies, len(order)).amin(1)


Patches = dict[tuple[int, ...], Patch]


def patches_of(index: Index, values: Tensor, probes: Probes, earlier: Patches) -> Patches:
    """`values` are `(P, V)`, or labels. The `earlier` patches are used again where they serve."""
    whole, found = probes.places.shape[1] == len(index), {}
    listed = _before_last_tie(-probes.scores).sum(1).tolist()
    for places, count in zip(probes.places[: 1 if whole else None].tolist(), listed, strict=False):
        places = places if whole else places[:count]
        name = (whole, *places)
        found[name] = earlier.get(name) or Patch(
            index.normalised(index.patterns[places]), values[places], whole
        )
    return found


def kernel_errors(patches: Patches, betas: list[float], ridges: tuple[float, ...]) -> Tensor:
    """The mean squared error for each β and each ridge, flat, with a bias to the usual ridge."""
    parts = list(patches.values())
    labelled = parts[0].labelled
    mean, scale = (0.0, 1.0) if labelled else _mean_and_scale(torch.cat([x.values for x in parts]))
    tables = [
        torch.stack([(part.errors(beta, ridges, mean) * scale**2).sum(1) for beta in betas])
        for part in parts
    ]
    errors = torch.stack(tables).sum(0).clamp(min=0) / sum(part.inner for part in parts) + 1e-300
    odd = [abs(math.log10(ridge / USUAL_RIDGE[labelled])) for ridge in ridges]
    return (errors * (1 + RIDGE_PRIOR * errors.new_tensor(odd))).flatten()
