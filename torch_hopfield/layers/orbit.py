import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.chunks import chunks
from .._support.precision import full_precision
from .._support.registration import Device
from .._support.representation import format_arguments
from ..couplings import Couplings
from ..groups import Poses, group_for
from ..groups.continuous import PoseGroup
from ..groups.discrete import Group
from ..hints import GroupName
from .powers import Powers


class OrbitLookup(Checkpointed):
    """How well the input matches each learned pattern in any pose: `(1/β) ln ⟨exp(β x·gξ)⟩_g`.

    The output, `(..., num_patterns)`, does not change when a group element moves the input.

    Args:
        shape: As in `OrbitMemory`. The input is `(..., *shape)`.
        num_patterns: The number of learned patterns ξ.
        group: As in `OrbitMemory`. Your own maps give invariance if they are closed under
            composition. `Poses` are tried on a grid of 15°, 20% in scale and 1/14 of the side, so
            the invariance is close but not exact, and the cost grows with their ranges. Couplings
            T, such as a `Warp`, give the poses `ξ, Tξ, T²ξ, …`, and train with the patterns.
        steps: For couplings: the number of those poses.
        spatial_dims: As in `OrbitMemory`.
        beta: Large values take the best pose, and small ones the mean over all.

    Examples:
        >>> layer, image = hop.OrbitLookup((8, 8), 5), torch.randn(8, 8)
        >>> torch.allclose(layer(image), layer(image.roll((3, 1), (0, 1))), atol=1e-5)
        True
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        num_patterns: int,
        *,
        group: GroupName | Sequence[Any] | Poses | Couplings = "shifts",
        steps: int | None = None,
        spatial_dims: int | None = None,
        beta: float = 1.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.beta = check.shape(shape), check.positive("beta", beta)
        self.group: Group | PoseGroup | Powers
        if isinstance(group, Couplings):
            if spatial_dims is not None:
                raise ValueError("couplings know their own dimensions; leave out spatial_dims")
            self.group = Powers(group, math.prod(self.shape), steps)
            self._hop_place(device, dtype)
            device = check.placement(group)[0] or device
        elif steps is not None:
            raise ValueError(
                "steps counts the poses of couplings; pass those as group=, or leave it out"
            )
        else:
            self.group = group_for(self.shape, group, spatial_dims, check.device_for(None, device))
        count = check.integer("num_patterns", num_patterns, 1)
        self.patterns = nn.Parameter(torch.empty(count, *self.shape, device=device, dtype=dtype))
        if isinstance(self.group, Powers):  # the given transformation stays as it is
            nn.init.normal_(self.patterns, std=self.group.size**-0.5)
        else:
            self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the patterns anew, each of about unit length, and reset a trained transformation."""
        nn.init.normal_(self.patterns, std=self.group.size**-0.5)
        super().reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        """From `(..., *shape)` to one score for each pattern, `(..., num_patterns)`."""
        input = check.real("input", input, self.patterns.device)
        input = input if input.is_floating_point() else input.to(self.patterns.dtype)
        batch = check.ends_with("input", input, self.shape)
        dtype = check.working_dtype(input.dtype, self.patterns.dtype)
        states = input.reshape(math.prod(batch), self.group.size).to(dtype)
        patterns = self.patterns.flatten(1).to(dtype)
        parts = [slice(None)]
        if not torch.compiler.is_compiling():
            parts = list(chunks(len(states), len(patterns) * self.group.order))
        with full_precision(states.device):
            orbit = self.beta * self.group.orbit(patterns)
            sums = [self.group.orbit_scores(states[part], orbit).logsumexp(-1) for part in parts]
        matches = (torch.cat(sums) - math.log(self.group.order)) / self.beta
        return matches.reshape(*batch, len(patterns)).to(input.dtype)

    if TYPE_CHECKING:
        __call__ = forward

    def extra_repr(self) -> str:
        return format_arguments(self, shape=self.shape, num_patterns=len(self.patterns))
