"""Maps from scores to weights that sum to one, along the last dimension.

The sparse maps find their support by sorting, and then apply a closed form on it. Autograd sees
only that form, so every `torch.func` transform works.
"""

import torch
from torch import Tensor


def softmax(scores: Tensor) -> Tensor:
    return scores.softmax(-1)


def sparsemax(scores: Tensor) -> Tensor:
    """`max(z − t, 0)`, with t such that the weights sum to one."""
    scores, ordered, ranks = _ranked(scores)
    support = _support(scores, ordered, ordered * ranks > ordered.cumsum(-1) - 1)
    size = support.sum(-1, keepdim=True)
    threshold = ((scores * support).sum(-1, keepdim=True) - 1) / size
    return (scores - threshold).relu() * support


def entmax15(scores: Tensor) -> Tensor:
    """`max(z/2 − t, 0)²`, with t such that the weights sum to one."""
    scores, ordered, ranks = _ranked(scores / 2)
    above = ordered.square().cumsum(-1) - 2 * ordered * ordered.cumsum(-1) + ranks * ordered**2
    support = _support(scores, ordered, above < 1)
    size = support.sum(-1, keepdim=True)
    centred = scores - (scores * support).sum(-1, keepdim=True) / size
    spread = (centred * support).square().sum(-1, keepdim=True)
    return (centred + ((1 - spread) / size).sqrt()).relu().square() * support


def _ranked(scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # Nothing that is 1 or more below the best score gets weight, so masked entries can be finite.
    scores = (scores - scores.detach().amax(-1, keepdim=True)).clamp(min=-2)
    ordered = scores.detach().sort(-1, descending=True).values
    return scores, ordered, torch.arange(1, scores.shape[-1] + 1, device=scores.device)


def _support(scores: Tensor, ordered: Tensor, included: Tensor) -> Tensor:
    return scores >= torch.where(included, ordered, 0).amin(-1, keepdim=True)


SEPARATIONS = {"softmax": softmax, "sparsemax": sparsemax, "entmax15": entmax15}
TSALLIS_ORDERS = {"sparsemax": 2.0, "entmax15": 1.5}
