import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.precision import matmul
from ..run.terms import FunctionTerm, Term, total_field
from .base import Couplings, Structured

# At a stored pattern, the transformation keeps a weight of about exp(−MARGIN).
MARGIN, MAX_BETA = 15.0, 1e4


class Locking(Structured):
    """`h = w₀ T s + Σ_μ w_μ ξ^μ`, with `w = softmax(β (threshold, m₁, …, m_P))`.

    m is the correlation with each pattern. So T moves the state on until a pattern correlates
    better than `threshold`, and then that pattern takes its place.

    Args:
        patterns: ξ, `(P, N)`, with any real entries.
        transformation: T.
        threshold: Below 1. It also sets β.
    """

    patterns: Tensor

    def __init__(self, patterns: Tensor, transformation: Couplings, threshold: float) -> None:
        super().__init__(patterns.shape[1])
        self.transformation, self.threshold = transformation, threshold
        self._hop_register_tensor("patterns", patterns)

    @property
    def linear(self) -> bool:
        return False

    @property
    def opaque(self) -> bool:
        return self.transformation.opaque

    def extra_repr(self) -> str:
        return f"size={self.size}, patterns={len(self.patterns)}, threshold={self.threshold:g}"

    def _detect_symmetry(self) -> bool:
        return False

    def _hop_is_built_directed(self) -> bool:
        return True

    def _hop_is_plain(self) -> bool:
        return False

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        moves, patterns = self.transformation.terms(dtype), self._hop_read("patterns").to(dtype)
        beta, units = MARGIN / max(1 - self.threshold, MARGIN / MAX_BETA), standardised(patterns)

        def field(state: Tensor) -> Tensor:
            scores = F.pad(matmul(standardised(state), units.T), (1, 0), value=self.threshold)
            # The floor keeps the weights clear of denormal numbers, which are slow.
            weights = (beta * (scores - scores.amax(-1, True))).clamp(min=-40).softmax(-1)
            moved = total_field(moves, state, None, exact=False)
            return weights[:, :1] * moved + matmul(weights[:, 1:], patterns)

        return [FunctionTerm(field)._with(module=self.transformation if self.opaque else None)]


def standardised(rows: Tensor) -> Tensor:
    """Rows whose products are their correlations. A flat row correlates with nothing."""
    centred = rows - rows.mean(-1, keepdim=True)
    floor = 1e-5 * torch.linalg.vector_norm(rows.detach(), dim=-1, keepdim=True) + 1e-30
    return centred / torch.linalg.vector_norm(centred, dim=-1, keepdim=True).maximum(floor)
