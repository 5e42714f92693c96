import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .base import Couplings

# Picking a winner has no gradient, so the backward pass uses a softmax of this steepness.
SURROGATE_BETA = 10.0


class Sharp(Couplings, fast_path=True):
    """`h = Σ_μ target^μ f(m_μ)`, where f is 1 for the highest overlap m and 0 for the rest.

    The other patterns cause no crosstalk, however many and however alike they are.

    Args:
        patterns: ξ, `(P, N)`, of ±1.
        targets: The field that each pattern calls up, `(P, N)`. None is the patterns themselves.
        threshold: With a number, m is the correlation after the means are removed, and there is no
            field unless it reaches this.
    """

    patterns: Tensor
    targets: Tensor | None
    _hop_bypassed = ("field",)

    def __init__(
        self, patterns: Tensor, targets: Tensor | None = None, threshold: float | None = None
    ) -> None:
        super().__init__(patterns.shape[1])
        self.threshold, self.symmetric = threshold, False
        self._hop_register_tensor("patterns", patterns)
        if targets is None:
            self.register_buffer("targets", None)
        else:
            self._hop_register_tensor("targets", targets)

    @property
    def linear(self) -> bool:
        return False

    @property
    def opaque(self) -> bool:
        return self._hop_overrides("field")

    def _hop_is_directed(self) -> bool:
        return self.targets is not None

    def field(self, state: Tensor) -> Tensor:
        state = state.to(check.working_dtype(state.dtype))
        patterns = self.patterns.to(state.dtype)
        if len(patterns) == 0:
            return 0 * state
        overlaps = state @ patterns.T / self.size
        if self.threshold is not None:
            means = state.mean(-1, keepdim=True), patterns.mean(-1)
            own_variance = state.square().mean(-1, keepdim=True) - means[0] ** 2
            variances = own_variance * (1 - means[1] ** 2)
            overlaps = (overlaps - means[0] * means[1]) * variances.clamp(min=1e-9).rsqrt()
        targets = patterns if self.targets is None else self.targets.to(state.dtype)
        best, winner = overlaps.detach().max(-1, keepdim=True)
        field = F.embedding(winner[..., 0], targets)
        field = field if self.threshold is None else field * (best >= self.threshold)
        if not overlaps.requires_grad:
            return field
        smooth = (SURROGATE_BETA * overlaps).softmax(-1) @ targets
        return field + (smooth - smooth.detach())

    def extra_repr(self) -> str:
        return f"size={self.size}, patterns={len(self.patterns)}, threshold={self.threshold}"
