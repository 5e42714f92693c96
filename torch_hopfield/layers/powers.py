import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.precision import matmul
from .._support.subclassing import hook
from ..couplings import Couplings
from ..couplings.batch import require_single
from ..run.terms import total_field


class Powers(Checkpointed):
    """The maps `1, T, …, T^(steps − 1)`, with the members of a `Group` that `OrbitLookup` uses."""

    def __init__(self, transformation: Couplings, size: int, steps: int | None) -> None:
        super().__init__()
        if steps is None:
            raise ValueError(
                "with couplings as the group, steps must say how many poses to try; for a full "
                "circle, pass steps=360 // angle"
            )
        if transformation.size != size:
            raise ValueError(
                f"the group acts on {transformation.size} neurons, but shape has {size}; build it "
                "for the same shape"
            )
        require_single(transformation, "OrbitLookup")
        if not hook(transformation, "instant"):
            raise ValueError(
                "a group can be neither delayed nor filtered; pass the couplings alone"
            )
        self.transformation, self.size = transformation, size
        self.order = check.integer("steps", steps, 1)

    def orbit(self, patterns: Tensor) -> Tensor:
        """`(P, N)` to `(P, steps, N)`."""
        terms, poses = self.transformation.terms(patterns.dtype), [patterns]
        for _ in range(self.order - 1):
            poses.append(total_field(terms, poses[-1], None, exact=False).to(patterns.dtype))
        return torch.stack(poses, 1)

    def orbit_scores(self, states: Tensor, orbit: Tensor) -> Tensor:
        """`s · Tᵏξ`: `(B, P, steps)`."""
        return matmul(states, orbit.flatten(0, 1).T).reshape(states.shape[0], *orbit.shape[:2])

    def extra_repr(self) -> str:
        return f"steps={self.order}"
