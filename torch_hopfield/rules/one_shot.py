"""Rules with a closed form."""

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import in_double, widest_float
from .._support.tracing import is_transformed
from ..hints import ArrayLike
from ._input import as_rows, as_spins


def hebb(patterns: ArrayLike, *, self_coupling: bool = False) -> Tensor:
    """`W = (1/N) Σ ξξᵀ`. It holds about 0.14 N random patterns, and few correlated ones.

    Examples:
        >>> hop.rules.hebb([[1, -1]])
        tensor([[ 0.0000, -0.5000],
                [-0.5000,  0.0000]])
    """
    rows = as_rows(patterns)
    weight = rows.T @ rows / rows.shape[1]
    return weight if self_coupling else _without_diagonal(weight)


def covariance(patterns: ArrayLike) -> Tensor:
    """`W = Σ (ξ − a)(ξ − a)ᵀ / (N a (1 − a))` for 0/1 patterns of mean activity a.

    With a threshold of ½ − a it holds far more sparse patterns than Hebb's rule does.

    Examples:
        >>> hop.rules.covariance([[1, 0, 0, 0]])[0]
        tensor([ 0.0000, -0.2500, -0.2500, -0.2500])
    """
    rows = as_rows(patterns, low=0)
    check.alphabet("patterns", rows, (0, 1), "use hop.patterns.binarize(x, values=(0, 1))")
    return hebb(z_scores(rows)[0][:, None])


def z_scores(rows: Tensor) -> tuple[Tensor, Tensor]:
    """`(ξ − a) / √(a (1 − a))` for 0/1 rows, and their mean activity a."""
    activity = rows.sum() / max(1, rows.numel())
    return (rows - activity) / (activity * (1 - activity)).clamp(min=1e-12).sqrt(), activity


def storkey(patterns: ArrayLike) -> Tensor:
    """`W_ij += (ξ_i ξ_j − ξ_i h_ji − h_ij ξ_j) / N`, with `h_ij = Σ_{k≠i,j} W_ik ξ_k`, for each ξ.

    Examples:
        >>> hop.rules.storkey([[1, 1, -1, -1], [1, -1, 1, -1]])[0]
        tensor([ 0.0000,  0.0000,  0.0000, -0.7500])
    """
    rows = as_spins(patterns)
    weight = rows.new_zeros(rows.shape[1], rows.shape[1], dtype=widest_float(rows.device))
    for pattern in rows.detach().to(weight.dtype):
        add_by_storkey(weight, pattern)
    return weight.to(rows.dtype)


def add_by_storkey(weight: Tensor, pattern: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
    """Learn one more pattern in place: `W ← growth · W + left @ right`, off the diagonal.

    The result starts with the pattern's field before the change.
    """
    field = weight @ pattern
    growth, half = 1 + 2 / len(pattern), (pattern / 2 - field) / len(pattern)
    left, right = torch.stack([pattern, half], 1), torch.stack([half, pattern])
    weight.addmm_(left, right, beta=growth).fill_diagonal_(0)
    return field, left, right, growth


def projection(patterns: ArrayLike) -> Tensor:
    """The pseudo-inverse rule `W = ξ⁺ξ`. Up to N patterns are stable, however correlated.

    It is differentiable in the patterns, at their rank. `torch.vmap` gives a batch of matrices.

    Examples:
        >>> patterns = torch.tensor([[1.0, 1, 1, -1], [1, 1, 1, 1]])
        >>> (patterns @ hop.rules.projection(patterns)).round(decimals=2)
        tensor([[0.6700, 0.6700, 0.6700, 0.0000],
                [0.6700, 0.6700, 0.6700, 0.0000]])
    """
    rows = as_rows(patterns)
    # NaN in one entry of a batch would stop the decomposition of all.
    sound = rows.nan_to_num(0, 0, 0)
    basis = span(sound)
    weight = basis.T @ basis + (0 * rows.detach()).sum()
    if rows.requires_grad or is_transformed():
        wide = in_double(sound)
        smooth = (torch.linalg.pinv(wide) @ wide).to(weight.dtype).to(weight.device)
        weight = weight + (smooth - smooth.detach())
    return _without_diagonal((weight + weight.T) / 2).to(rows.dtype)


def span(rows: Tensor) -> Tensor:
    """Rows B in the shape of `rows`, in double precision, with `BᵀB = ξ⁺ξ` off the diagonal."""
    wide = in_double(rows.detach())
    basis = torch.zeros_like(wide)
    if len(rows):
        _, singular, directions = torch.linalg.svd(wide, full_matrices=False)
        rounding = max(rows.shape) * torch.finfo(wide.dtype).eps
        basis[: len(singular)] = directions * (singular > rounding * singular[0])[:, None]
        # A neuron whose own axis lies in the span has no couplings; rounding would give it some.
        basis *= basis.square().sum(0) < 1 - 100 * rounding
    return basis.to(widest_float(rows.device)).to(rows.device)


def multilevel(patterns: ArrayLike) -> Tensor:
    """Fleisher's `W_ij = (1/N) Σ X_i / X_j`, for nonzero levels that are symmetric about 0.

    W is not symmetric, so the network has no energy.

    Examples:
        >>> hop.rules.multilevel([[1, 2]])
        tensor([[0.0000, 0.2500],
                [1.0000, 0.0000]])
    """
    rows = as_rows(patterns)
    if (rows == 0).any():
        raise ValueError("the multilevel rule divides by each entry; use levels such as ±1, ±3")
    return _without_diagonal(rows.T @ rows.reciprocal() / rows.shape[1])


def clipped(patterns: ArrayLike) -> Tensor:
    """`W_ij = 1` if neurons i and j are active together in some 0/1 pattern, and 0 otherwise.

    Examples:
        >>> hop.rules.clipped([[1, 1, 0], [1, 1, 0]])[0]
        tensor([0., 1., 0.])
    """
    rows = as_rows(patterns, low=0)
    check.alphabet("patterns", rows, (0, 1), "use hop.patterns.binarize(x, values=(0, 1))")
    return (rows.T @ rows).clamp(max=1).fill_diagonal_(0)


def transformation(before: ArrayLike, after: ArrayLike) -> Tensor:
    """`W_ij = ⟨after_i before_j⟩` over M pairs of random states and their images.

    It learns any map of the form `sgn(Gs)`; the field then carries noise of about `√(N/M)`. For an
    index map, `Transformation.nearest(W)` removes that noise, and a few dozen pairs are enough.

    Examples:
        >>> before = hop.patterns.random(100, 4)
        >>> hop.Transformation.nearest(hop.rules.transformation(before, before.flip(1))).index
        tensor([3, 2, 1, 0])
    """
    sources, images = as_rows(before, "before", square=True), as_rows(after, "after", square=True)
    if sources.shape != images.shape or len(sources) == 0:
        raise ValueError(
            f"before and after must hold the same, nonzero number of states of one size; got "
            f"{tuple(sources.shape)} and {tuple(images.shape)}"
        )
    return images.to(sources).T @ sources / len(sources)


def _without_diagonal(weight: Tensor) -> Tensor:
    weight.diagonal().zero_()
    return weight
