"""Chooses β and λ by leave-one-out cross-validation, on a sample of keys and their neighbours.

The error of a stored key's own recall counts too. Where values follow no rule, it is what keeps
the memory from answering every cue with their mean.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .index import Index
from .probes import Probes
from .projection import SINGLE_RIDGE, Kernel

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


def narrowed(values: Tensor, places: Tensor) -> Tensor:
    """The values at `places`. A few columns stand for those of wide values."""
    return (values if values.ndim == 1 else values[:, :: -(-values.shape[1] // COLUMNS)])[places]


def ridges_for(widest: torch.dtype) -> tuple[float, ...]:
    return tuple(ridge for ridge in RIDGES if widest == torch.float64 or ridge >= SINGLE_RIDGE)


def softmax_beta(half_squares: Tensor, values: Tensor, spacing: float) -> float:
    """`half_squares` are `(m, k)`, and their keys' `values` `(m, k, V)`, or labels `(m, k)`."""
    first, (low, high) = round(-2 * math.log2(spacing)), SOFTMAX_POWERS
    betas = [2 ** ((first + k) / 2) for k in range(2 * high, 2 * low - 1, -1)]
    error, by_mean = (
        _value_errors(values.to(half_squares.dtype)) if values.ndim == 3 else _label_errors(values)
    )
    left_out = torch.where((half_squares > 0) | (half_squares[:, -1:] == 0), 0, -math.inf)
    left, own = (
        torch.stack([error((start - beta * half_squares).softmax(1)) for beta in betas])
        for start in (left_out, 0)
    )
    if left.min() >= by_mean * (1 - 0.5 / len(half_squares) ** 0.5):
        return betas[0]
    return betas[int((left + RECALL_WEIGHT * own).clamp(min=1e-9 * by_mean).argmin())]


def _value_errors(values: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The mean squared error of weights `(m, k)`, and that of answering with the mean."""
    values = values / values.abs().amax().clamp(min=torch.finfo(values.dtype).tiny)
    targets, by_mean = values - values[:, :1], values[:, 0].var(0, correction=0).sum()
    return lambda weights: (weights[:, None] @ targets).square().sum() / len(weights), by_mean


def _label_errors(labels: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The same for one-hot labels, which are numbered anew in each row."""
    ordered, order = labels.sort(1)
    numbers = (ordered.diff(dim=1, prepend=ordered[:, :1]) != 0).cumsum(1)
    numbers = torch.empty_like(numbers).scatter(1, order, numbers)

    def error(weights: Tensor) -> Tensor:
        shares = torch.zeros_like(weights).scatter_add(1, numbers, weights)
        return (shares.square().sum(1, True) + 1 - 2 * shares.gather(1, numbers[:, :1])).mean()

    return error, (labels[:, :1] != labels[:, 0]).float().mean()


class Patch:
    """A probe's neighbours, on the host. Its errors are kept, since few new keys fall into it."""

    def __init__(self, keys: Tensor, values: Tensor, whole: bool) -> None:
        keys, values = keys.cpu().double(), values.cpu()
        scores = torch.cdist(keys, keys, compute_mode="donot_use_mm_for_euclid_dist") ** 2 / -2
        single = ~(scores == 0).tril(-1).any(1)
        self.scores, values = scores[single][:, single], values[single]
        same = values @ values.T if values.is_floating_point() else values[:, None] == values
        self.products, self.inner = same.double(), None if whole else INNER
        self._errors: dict[tuple[float, tuple[float, ...]], Tensor] = {}

    def errors(self, beta: float, ridges: tuple[float, ...]) -> Tensor:
        if (beta, ridges) not in self._errors:
            sizes, vectors = torch.linalg.eigh(Kernel(beta, 0).of(self.scores))
            inner, products = vectors[: self.inner], vectors.T @ self.products @ vectors
            found = []
            for ridge in ridges:
                # These rows of (G + λI)⁻¹, times V, give both kinds of error.
                rows = inner / (sizes.clamp(min=0) + ridge)
                squares, own = ((rows @ products) * rows).sum(1), (rows * inner).sum(1)
                found.append((squares * (own**-2 + RECALL_WEIGHT * ridge**2)).sum())
            self._errors[beta, ridges] = torch.stack(found)
        return self._errors[beta, ridges]


Patches = dict[tuple[int, ...], Patch]


def patches_of(index: Index, values: Tensor, probes: Probes, earlier: Patches) -> Patches:
    """`values` are `(P, V)`, or labels. The `earlier` patches are used again where they serve."""
    whole = probes.places.shape[1] == len(index)
    anchors, found = probes.places[:, 0].tolist() if values.is_floating_point() else [], {}
    for places in probes.places[: 1 if whole else None].tolist():
        name = (whole, *anchors, *places)
        if name in earlier:
            found[name] = earlier[name]
            continue
        own = values[places].cpu()
        own = own.double() - values[anchors].cpu().double().mean(0) if anchors else own
        found[name] = Patch(index.normalised(index.patterns[places]), own, whole)
    return found


def best_kernel(
    patches: Patches, betas: list[float], ridges: tuple[float, ...], labelled: bool
) -> Kernel:
    """Among equal errors, such as none at all, the first of `betas` wins."""
    if len(betas) == len(ridges) == 1:
        return Kernel(betas[0], ridges[0])
    tables = [[patch.errors(beta, ridges) for beta in betas] for patch in patches.values()]
    errors = torch.stack([torch.stack(table) for table in tables]).sum(0).clamp(min=0) + 1e-300
    odd = [abs(math.log10(ridge / USUAL_RIDGE[labelled])) for ridge in ridges]
    row, column = divmod(
        int((errors * (1 + RIDGE_PRIOR * errors.new_tensor(odd))).argmin()), len(odd)
    )
    return Kernel(betas[row], ridges[column])


def kernel_betas(spacing: float, size: float) -> list[float]:
    """Falling powers of two. They lie far enough apart that a new key seldom changes the best."""
    sharpest = math.floor(math.log2(SHARPEST / spacing))
    flattest = math.ceil(math.log2(FLATTEST / size))
    return [2.0**power for power in range(sharpest, min(flattest, sharpest) - 1, -1)][:MOST_BETAS]
