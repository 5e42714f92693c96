"""What every memory does with its patterns."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import full_precision, narrowed_to
from .._support.registration import Device
from .._support.representation import format_arguments
from .._support.subclassing import hook
from ..groups.poses import Pose
from ..hints import ArrayLike, TensorOrNone
from .storage import PatternStore


class Recognition(NamedTuple):
    """What `recognize` gives, with one entry per cue.

    Attributes:
        index: The stored pattern, or −1 for none of them.
        state: What was recalled.
        overlap: How well the best candidate matches, up to 1.
        steps: `InvariantMemory`: how many steps carry the cue onto the pattern, or −1.
        element: `OrbitMemory`: the group element that carries the pattern onto the cue. For `Poses`
            it is `(..., 5)`: the angle, the scale, the shift and whether it is mirrored.
        shift: `OrbitMemory`: the shift within that element, `(..., spatial dimensions)`.
            `InvariantMemory`: how often each generator acts within `steps`, `(..., generators)`.
        posed: `OrbitMemory`: the pattern in the cue's pose.
    """

    index: Tensor  # type: ignore[assignment]
    state: Tensor
    overlap: Tensor
    steps: TensorOrNone = None
    element: TensorOrNone = None
    shift: TensorOrNone = None
    posed: TensorOrNone = None

    @property
    def angle(self) -> TensorOrNone:
        """For `Poses`: the pattern's turn in degrees, anticlockwise as `torch.rot90` turns."""
        return self._of_pose(0)

    @property
    def scale(self) -> TensorOrNone:
        """For `Poses`: the pattern's magnification."""
        return self._of_pose(1)

    @property
    def mirrored(self) -> TensorOrNone:
        """For `Poses`: whether the pattern's left and right are exchanged first."""
        number = self._of_pose(4)
        return None if number is None else number != 0

    @property
    def matrix(self) -> TensorOrNone:
        """For `Poses`: `(..., 2, 3)`, from the pattern to the cue, as `cv2.warpAffine` takes it."""
        if self.element is None or not self.element.is_floating_point():
            return None
        frame = self.state.shape[-2:]
        centre = [self.element[..., 2 + axis] + (side - 1) / 2 for axis, side in enumerate(frame)]
        return Pose.of(self.element).matrix(frame, torch.stack(centre, -1))

    def _of_pose(self, place: int) -> Tensor | None:
        continuous = self.element is not None and self.element.is_floating_point()
        return self.element[..., place] if continuous and self.element is not None else None


class Memory(PatternStore):
    """A store of patterns. Calling it on cues `(..., *shape)` recalls them.

    Attributes:
        shape: The shape of one pattern.
        patterns: All that are stored, `(P, *shape)`.
        alphabet: The values that patterns may hold; empty for any.
    """

    _hop_hook_names: ClassVar[tuple[str, ...]] = ("centred", "as_states")

    def __init__(
        self,
        shape: int | Sequence[int],
        alphabet: tuple[float, ...] = (),
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(check.shape(shape), device, dtype)
        self.alphabet, self.size = alphabet, math.prod(self.shape)

    def store(self, patterns: ArrayLike, *, gather: bool = True) -> Self:
        """Add patterns `(..., *shape)`. The result is as if all had come at once, in this order.

        Args:
            patterns: A tensor, an array or a list. Booleans stand for the low and the high value.
            gather: In a `torch.distributed` job every rank must call this, and all store the
                patterns of all (once, if they are the same on every rank). False stores on this
                rank only; `DistributedDataParallel` would then overwrite or mix them, and
                `torch.distributed.checkpoint` would keep one rank's.
        """
        self._hop_store(lambda: (self._hop_checked_patterns(patterns),), gather)
        return self

    def forget(self, indices: ArrayLike | set[int]) -> Self:
        """Drop patterns, as if they had never been stored. Later ones move up.

        `indices` are their numbers, or a boolean mask `(P,)` that is True for them.
        """
        kept = self._hop_kept(indices)
        with self._hop_all_or_nothing():
            self._hop_keep(kept)
        return self

    def register_derived_buffer(self, name: str, compute: Callable[[Tensor], Tensor]) -> None:
        """Add a buffer that always holds `compute(patterns)`, for a memory of your own.

        `store` and `forget` compute it anew. It may change its shape, and is saved and loaded with
        the patterns. `compute` also gets no patterns at all, `(0, *shape)`.

        Examples:
            >>> memory = hop.AssociativeMemory(2)
            >>> memory.register_derived_buffer("gram", lambda patterns: patterns @ patterns.T)
            >>> memory.store([1, -1]).gram
            tensor([[2.]])
        """
        with self._hop_all_or_nothing():
            self.register_buffer(name, None)
            self._hop_derived = (*self._hop_derived, (name, compute))
            self._hop_derive()

    def forward(self, cue: ArrayLike, /, known: ArrayLike | None = None) -> Tensor:
        """What each cue `(..., *shape)` recalls.

        `known` is a mask, broadcast to the cue, of the entries that count. The others may hold
        anything, also NaN.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement forward(cue, known)")

    if TYPE_CHECKING:
        __call__ = forward

    def recognize(self, cue: ArrayLike, /, known: ArrayLike | None = None) -> Recognition:
        """Which stored pattern each cue is, or −1 for none; the manual has each memory's rule."""
        raise NotImplementedError(f"{type(self).__name__} must implement recognize(cue, known)")

    def energy(self, state: ArrayLike, /, *, known: ArrayLike | None = None) -> Tensor:
        """The energy that recall lowers, `(..., *shape)` to `(...)`, if this memory has one."""
        raise NotImplementedError(
            f"{type(self).__name__} answers in one step, and descends no energy; to score a cue, "
            "use recognize(cue).overlap"
        )

    def overlaps(self, state: ArrayLike) -> Tensor:
        """`q_μ = ξ^μ·s / ξ^μ·ξ^μ`, from `(..., *shape)` to `(..., P)`.

        Both are `centred` first. This is `(1/N) Σ_i ξ_i^μ s_i` for ±1 patterns, and about
        `Σ_i (ξ_i^μ − a) s_i / (N a (1 − a))` for sparse 0/1 patterns of mean activity a.
        """
        state = self._flat(state, "state")
        wide = check.working_dtype(state.dtype, self.patterns.dtype)
        patterns = hook(self, "centred", self.patterns.flatten(1).to(wide))
        lengths = patterns.square().sum(-1).clamp(min=torch.finfo(wide).tiny)
        with full_precision(state.device):
            return (hook(self, "centred", state.to(wide)) @ patterns.T / lengths).to(state.dtype)

    def as_states(self, given: ArrayLike) -> Tensor:
        """Anything that could be a cue, `(..., *shape)`, as floats `(..., N)`."""
        return self._flat(given, "states")

    def extra_repr(self) -> str:
        return format_arguments(self, shape=self.shape, patterns=len(self), **self._hop_shown())

    def centred(self, values: Tensor) -> Tensor:
        """Activities as overlaps see them.

        Two values become ±1. If the stored patterns hold one of them in under a quarter of their
        entries, and not by chance, their mean is taken off, so that silence is no agreement.
        """
        if len(self.alphabet) != 2 or len(self) == 0:
            return self._hop_as_spins(values)
        mean = self._hop_as_spins(
            self.patterns.mean(dtype=check.working_dtype(self.patterns.dtype))
        )
        biased = mean.abs() > self._hop_least_bias()
        return self._hop_as_spins(values) - torch.where(biased & (mean.abs() < 1), mean, 0)

    def _hop_shown(self) -> dict[str, Any]:
        """The arguments that `repr` does not find as plain attributes of their names."""
        return {}

    def _hop_least_bias(self) -> float:
        return max(0.5, 5 / self.patterns.numel() ** 0.5)

    def _hop_as_spins(self, values: Tensor) -> Tensor:
        if len(self.alphabet) != 2 or self.alphabet == (-1, 1):
            return values
        low, high = self.alphabet
        return (2 * values - (low + high)) / (high - low)

    def _as_floats(self, name: str, given: Any, scan: bool = True) -> Tensor:
        device = self.patterns.device
        if not scan and type(given) is Tensor and given.dtype.is_floating_point:
            fits = given.shape[-len(self.shape) :] == self.shape and given.layout == torch.strided
            if fits and given.device == device:
                return given
        values = (check.tensor if scan else check.real)(name, given, device)
        check.ends_with(name, values, self.shape)
        if values.dtype == torch.bool and len(self.alphabet) == 2:
            return self.patterns.new_tensor(self.alphabet)[values.long()]
        if not isinstance(given, Tensor) and self.patterns.dtype == torch.float64:
            return check.doubles(name, given).to(values.device)
        if isinstance(given, Tensor) and values.is_floating_point():
            return values
        return values.to(self.patterns.dtype)

    def _flat(self, given: Any, name: str = "cue", scan: bool = True) -> Tensor:
        """`scan=False` leaves the search for NaN to the network that gets the result."""
        values = self._as_floats(name, given, scan)
        return values if len(self.shape) == 1 else values.flatten(-len(self.shape))

    def _hop_partly_known(
        self, given: Any, known: Any, scan: bool = True
    ) -> tuple[Tensor, Tensor | None]:
        """A cue with zeros where it is not `known`, and that mask in the cue's shape."""
        if known is None:
            return self._as_floats("cue", given, scan), None
        cue, mask = (
            self._as_floats("cue", given, scan=False),
            check.region("known", known, self.patterns.device),
        )
        check.broadcasts("known", mask, cue.shape)
        shown = torch.where(mask, cue, 0)
        shown = check.tensor("the known part of the cue", shown) if scan else shown
        return shown, mask.expand(cue.shape)

    def _hop_like_cue(self, recalled: Tensor, cue: Tensor) -> Tensor:
        """Cast `recalled` to the cue's type, or to a wider one if it would overflow."""
        if torch.finfo(self.patterns.dtype).max < 2 * torch.finfo(cue.dtype).max:
            return recalled.to(cue.dtype)
        return narrowed_to(recalled, cue.dtype)

    def _shaped(self, flat: Tensor) -> Tensor:
        return flat if len(self.shape) == 1 else flat.unflatten(-1, self.shape)

    def _hop_checked_patterns(self, given: Any) -> Tensor:
        patterns = self._as_floats("patterns", given).detach().reshape(-1, *self.shape)
        self._check_patterns(patterns)
        return check.fits("patterns", patterns, self.patterns.dtype)

    def _check_patterns(self, patterns: Tensor) -> None:
        if self.alphabet:
            helper = "binarize(x, values=" if len(self.alphabet) == 2 else "quantize(x, "
            values = ", ".join(f"{value:g}" for value in self.alphabet)
            remedy = f"convert them with hop.patterns.{helper}({values})), or choose other neurons"
            if patterns.dtype != self.patterns.dtype == torch.float32:
                patterns = patterns.float()
            check.alphabet("patterns", patterns, self.alphabet, remedy)
