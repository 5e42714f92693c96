from collections.abc import Sequence
from copy import copy, deepcopy
from typing import Literal

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import in_double
from .._support.registration import Device
from ..couplings import Couplings, Hebbian
from ..couplings.sharp import Sharp
from ..dynamics import Dynamics, Synchronous
from ..hints import ArrayLike
from ..network import HopfieldNetwork
from .attractor import AttractorMemory

# The strength of the delayed push towards the next frame, relative to the present frame's hold.
PUSH = 1.5


class SequenceMemory(AttractorMemory):
    """A sequence of ±1 frames: `W = (1/N) Σ ξ^(μ+1) ξ^μᵀ` under synchronous updates.

    Calling it gives the frame after the cue, and `recognize` names that frame. `store` appends.

    Args:
        shape: The shape of one frame.
        cyclic: Whether the first frame follows the last. Otherwise the last one stays.
        rule: "hebb" replays up to 0.269 N random frames. "projection" replays any linearly
            independent ones, such as images. "sharp" follows the nearest frame alone, and replays
            any number of frames that differ.
        dwell: How many steps each frame lasts. From 2 on, each frame is an attractor, and the term
            above, delayed by `dwell − 1` steps, pushes it on. That halves the capacity of "hebb" at
            least.
        dynamics: `Synchronous()` by default. With a `dwell`, `Asynchronous` works too.

    Examples:
        >>> frames = torch.tensor([[1.0, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]])
        >>> memory = hop.SequenceMemory(4, rule="projection").store(frames)
        >>> torch.equal(memory.replay(frames[0], 3), frames[[0, 1, 2, 0]])
        True
    """

    dwell: int = 1
    _hop_rests_in_patterns = False

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        cyclic: bool = True,
        rule: Literal["hebb", "projection", "sharp"] = "hebb",
        dwell: int = 1,
        dynamics: Dynamics | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, (-1.0, 1.0), device=device, dtype=dtype)
        self.cyclic, self.rule = (
            bool(cyclic),
            check.choice("rule", rule, ("hebb", "projection", "sharp")),
        )
        self.dwell = check.integer("dwell", dwell, 1)
        dynamics = Synchronous() if dynamics is None else deepcopy(dynamics)
        check.instance("dynamics", dynamics, Dynamics, "hop.Asynchronous()")
        if self.dwell == 1 and not isinstance(dynamics, Synchronous):
            raise ValueError(
                f"under {type(dynamics).__name__} the first neurons to move would lead the rest "
                "astray; pass dwell=2 or more, or use hop.Synchronous"
            )
        if dynamics.length_given:
            raise ValueError(
                "a SequenceMemory sets the length of a run itself; leave out max_steps, give one "
                "temperature for all steps, and use replay(cue, steps) for longer runs"
            )
        # A noisy cue first takes a step to become a frame that pushes hard enough.
        dynamics.max_steps = self.dwell + (self.dwell > 1)
        self._connect(None, dynamics)

    def replay(self, cue: ArrayLike, steps: int) -> Tensor:
        """The cue and the state after each of `steps` steps: `(steps + 1, ..., *shape)`."""
        self._require_patterns()
        flat = self._flat(cue)
        if check.integer("steps", steps, 0) == 0:
            return self._shaped(flat[None].clone())
        player = copy(self.network.dynamics)
        player.max_steps, player.stop_early = steps, False
        frames = HopfieldNetwork(self.couplings, None, player).run(flat, record=True).trajectory
        if frames is None or flat.numel() == 0:
            frames = flat.expand(steps + 1, *flat.shape)
        return self._shaped(frames)

    def _configuration(self) -> str:
        dwell = "" if self.dwell == 1 else f", dwell={self.dwell}"
        return f"SequenceMemory(cyclic={self.cyclic}, rule={self.rule}{dwell})"

    def _successors(self, patterns: Tensor) -> Tensor:
        following = torch.arange(1, len(patterns) + 1, device=patterns.device)
        return following % len(patterns) if self.cyclic else following.clamp(max=len(patterns) - 1)

    def _learn(self, patterns: Tensor) -> tuple[Couplings, None]:
        onward = self._hop_leading(patterns, self._successors(patterns))
        if self.dwell == 1:
            return onward, None
        holding = self._hop_leading(patterns, torch.arange(len(patterns), device=patterns.device))
        return holding + PUSH * onward.delayed(self.dwell - 1), None

    def _hop_leading(self, patterns: Tensor, goals: Tensor) -> Couplings:
        """Couplings under which frame μ calls up frame `goals[μ]`."""
        if self.rule == "sharp":
            # With a threshold, the silence before the start calls up nothing.
            return Sharp(patterns, patterns[goals], None if self.dwell == 1 else 1e-6)
        mixing = torch.eye(len(patterns), dtype=patterns.dtype, device=patterns.device)[:, goals]
        if self.rule == "projection" and len(patterns):
            wide = in_double(patterns)
            inverse = torch.linalg.pinv(wide @ wide.T / self.size, hermitian=True)
            mixing = mixing @ inverse.to(mixing.dtype).to(mixing.device)
        return Hebbian(patterns, mixing, self_coupling=self.rule == "projection")

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor:
        if self.dwell > 1 or network.dynamics.heated:
            cold = Synchronous(max_steps=network.dynamics.max_steps)
            network = HopfieldNetwork(network.couplings, None, cold)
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
