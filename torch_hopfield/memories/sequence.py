from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.holding import Device
from .._support.precision import in_double
from ..couplings import Couplings, Hebbian
from ..couplings.sharp import Sharp
from ..dynamics import Synchronous
from ..network import HopfieldNetwork
from .attractor import AttractorMemory


class SequenceMemory(AttractorMemory):
    """A sequence of ±1 frames: `W = (1/N) Σ ξ^(μ+1) ξ^μᵀ` under synchronous updates.

    Calling it gives the frame after the cue, and `recognize` names that frame. `store` appends.

    Args:
        shape: The shape of one frame.
        cyclic: Whether the first frame follows the last. Otherwise the last one stays.
        rule: "hebb" replays up to 0.269 N random frames. "projection" replays any linearly
            independent ones, such as images. "sharp" follows the nearest frame alone, and replays
            any number of frames that differ.

    Examples:
        >>> frames = torch.tensor([[1.0, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]])
        >>> memory = hop.SequenceMemory(4, rule="projection").store(frames)
        >>> torch.equal(memory.replay(frames[0], 3), frames[[0, 1, 2, 0]])
        True
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        cyclic: bool = True,
        rule: str = "hebb",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, (-1.0, 1.0), device=device, dtype=dtype)
        self.cyclic, self.rule = (
            bool(cyclic),
            check.choice("rule", rule, ("hebb", "projection", "sharp")),
        )
        self._connect(None, Synchronous(max_steps=1))

    def replay(self, cue: Any, steps: int) -> Tensor:
        """The cue and the `steps` frames after it: `(steps + 1, ..., *shape)`."""
        self._require_patterns()
        flat = self._flat(cue)
        if check.integer("steps", steps, 0) == 0:
            return self._shaped(flat[None].clone())
        player = HopfieldNetwork(
            self.couplings, None, Synchronous(max_steps=steps, stop_early=False)
        )
        frames = player.run(flat, record=True).trajectory
        if frames is None or flat.numel() == 0:
            frames = flat.expand(steps + 1, *flat.shape)
        return self._shaped(frames)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, cyclic={self.cyclic}, rule={self.rule!r}"

    def _configuration(self) -> str:
        return f"SequenceMemory(cyclic={self.cyclic}, rule={self.rule})"

    def _successors(self, patterns: Tensor) -> Tensor:
        following = torch.arange(1, len(patterns) + 1, device=patterns.device)
        return following % len(patterns) if self.cyclic else following.clamp(max=len(patterns) - 1)

    def _learn(self, patterns: Tensor) -> tuple[Couplings, None]:
        if self.rule == "sharp":
            return Sharp(patterns, patterns[self._successors(patterns)]), None
        identity = torch.eye(len(patterns), dtype=patterns.dtype, device=patterns.device)
        mixing = identity[:, self._successors(patterns)]
        if self.rule == "projection" and len(patterns):
            wide = in_double(patterns)
            inverse = torch.linalg.pinv(wide @ wide.T / self.size, hermitian=True)
            mixing = mixing @ inverse.to(mixing.dtype).to(mixing.device)
        return Hebbian(patterns, mixing, self_coupling=self.rule == "projection"), None

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor:
        return (network(patterns) == patterns[self._successors(patterns)]).all(-1)

    def _advice(self, patterns: Tensor) -> str:
        if self.rule == "sharp":
            return "Each frame needs one successor: remove repeated frames"
        if self.rule == "hebb":
            return (
                "They do not lead to their successors; rule='projection' copes with similar "
                "frames, and rule='sharp' with any number"
            )
        return "Each frame needs one successor: remove repeated frames, or use rule='sharp'"
