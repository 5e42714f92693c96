"""How Potts and spherical sites answer their field. Tensors are `(..., sites, neurons)`."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .noise import further_uniforms

# Each proposal for a direction passes with a chance above 0.65, so all fail with one below 10⁻⁷.
PROPOSALS = 16
MAX_CONCENTRATION = 1e12
_FRACTION_TERMS = 32


def largest_one(field: Tensor, state: Tensor) -> Tensor:
    """The neuron with the largest field. Among equals the most active wins, and then the first."""
    tied = field == field.amax(-1, keepdim=True)
    return _one_hot(torch.where(tied, state, -math.inf).argmax(-1, keepdim=True), field)


def draw_one(field: Tensor, state: Tensor, beta: float | Tensor, noise: Tensor) -> Tensor:
    """A neuron from `softmax(β h)`, chosen by the noise of the site's first neuron."""
    wide = _as_exact(field.detach())
    totals = ((wide - wide.amax(-1, keepdim=True)) * beta).exp().cumsum(-1)
    passed = totals[..., :-1] < noise[..., :1] * totals[..., -1:]
    return _one_hot(passed.sum(-1, keepdim=True), field)


def direction(field: Tensor, state: Tensor) -> Tensor:
    """`h / |h|`. Without a field it is that of the state, and without either the first axis."""
    axis = _one_hot(torch.zeros_like(field[..., :1], dtype=torch.long), field)
    for vector in (state, field):
        # Dividing by the largest entry first keeps the squares within range.
        largest = vector.detach().abs().amax(-1, keepdim=True)
        axis = torch.where(largest == 0, axis, vector / largest.masked_fill(largest == 0, 1))
    return axis / axis.norm(dim=-1, keepdim=True)


def draw_direction(field: Tensor, state: Tensor, beta: float | Tensor, noise: Tensor) -> Tensor:
    """A unit vector from the von Mises-Fisher density `∝ exp(β h·s)`, by Wood's rejection method.

    A proposal is a uniform direction, pulled towards h. The gradient is that of the mean.
    """
    wide, size = _as_exact(field.detach()), field.shape[-1]
    kappa = wide.norm(dim=-1, keepdim=True) * (beta.detach() if isinstance(beta, Tensor) else beta)
    kappa = kappa.clamp(max=MAX_CONCENTRATION).to(wide.dtype)[..., None]
    axis = direction(wide, state.detach().to(wide.dtype))[..., None, :]
    uniforms = further_uniforms(noise[..., :1], noise[..., 1:2], PROPOSALS * (2 * size + 1))
    radii, angles, tests = (
        uniforms.to(wide).unflatten(-1, (PROPOSALS, -1)).split([size, size, 1], -1)
    )
    points = F.normalize((-2 * radii.log()).sqrt() * (2 * math.pi * angles).cos(), dim=-1)
    along = (points * axis).sum(-1, keepdim=True).clamp(-1, 1)
    pull = (size - 1) / (2 * kappa + (4 * kappa.square() + (size - 1) ** 2).sqrt())
    # One less the cosine with h: of each proposal, and where the envelope touches the density.
    gaps, touch = 2 * pull * (1 - along) / (1 + along + pull * (1 - along)), 2 * pull / (1 + pull)
    ratios = (touch + gaps - touch * gaps) / (touch * (2 - touch))
    passes = kappa * (touch - gaps) + (size - 1) * ratios.log() >= tests.log()
    sideways = F.normalize(points - along * axis, dim=-1)
    proposals = (1 - gaps) * axis + (gaps * (2 - gaps)).clamp(min=0).sqrt() * sideways
    first = passes.to(wide.dtype).argmax(-2, keepdim=True).expand_as(axis)
    drawn = F.normalize(proposals.gather(-2, first)[..., 0, :], dim=-1).to(field.dtype)
    if not torch.is_grad_enabled():
        return drawn
    mean = mean_direction(field, beta)
    return drawn + (mean - mean.detach())


def mean_direction(field: Tensor, beta: float | Tensor) -> Tensor:
    """The mean of `draw_direction`: `I_(d/2)(κ) / I_(d/2−1)(κ)` along h, with `κ = β |h|`."""
    length, size = field.norm(dim=-1, keepdim=True), field.shape[-1]
    most = MAX_CONCENTRATION
    beta = beta.clamp(max=most).to(field.dtype) if isinstance(beta, Tensor) else min(beta, most)
    kappa, tail = beta * length, torch.zeros_like(length)
    # Perron's continued fraction converges quickly for every κ.
    for k in range(_FRACTION_TERMS, 0, -1):
        tail = (size + 2 * k - 1) * kappa / (size + k + 2 * kappa - tail)
    return beta * field / (size + kappa - tail)


def _as_exact(field: Tensor) -> Tensor:
    """All engines on the CPU decide in double precision, so that they draw alike."""
    return field.double() if field.is_cpu else field


def _one_hot(index: Tensor, like: Tensor) -> Tensor:
    return (index == torch.arange(like.shape[-1], device=like.device)).to(like.dtype)
