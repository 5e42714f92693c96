import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.precision import full_precision
from .._support.registration import Device
from .._support.tracing import Function, has_values, outside_graph
from ..groups import Group, PoseGroup, Poses, group_for
from ..hints import ArrayLike, GroupName, Similarity
from ..matching import ExhaustiveSearch, Matches, PoseMatch, PoseMatcher
from .base import Memory, Recognition

SURROGATE_BETA = 10.0


class OrbitMemory(Memory):
    """Template matching: the best score of any stored pattern under any element of a group.

    Cyclic shifts are scored by FFT, and `Poses` by a search from coarse to fine. Cues and
    patterns go through in chunks, so without gradients the working memory stays bounded. Patterns
    may hold any real values.

    Args:
        shape: `(L,)`, `(H, W)` or `(C, H, W)`.
        group: "shifts" (cyclic), "dihedral" (the eight rotations and reflections),
            "shifts+dihedral", a list of index maps or `Transformation`s, or `Poses` for any
            rotation, scale and shift.
        spatial_dims: How many trailing dimensions the group moves; those before are channels.
            By default two, or one for `(L,)`.
        similarity: "cosine", "dot" or "euclidean" (`−‖s − gξ‖² / 2`). The last two are per entry.
            `Poses` take only the first, and withstand uneven light and partial cover.
        beta: None recalls the best pattern, with a straight-through gradient. A number recalls the
            mean of the patterns, weighted by `softmax(β · score)` over patterns and elements;
            for `Poses`, over the five best patterns.

    Attributes:
        masks: `(P, *shape)`, True where a pattern counts; None if all of every pattern does.

    Examples:
        >>> images = torch.randn(5, 8, 8)
        >>> found = hop.OrbitMemory((8, 8)).store(images).recognize(images[3].roll((2, 5), (0, 1)))
        >>> found.index, found.shift
        (tensor(3), tensor([2, 5]))
    """

    masks: Tensor | None
    _hop_matcher: PoseMatcher | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        group: GroupName | Sequence[Any] | Poses = "shifts",
        *,
        spatial_dims: int | None = None,
        similarity: Similarity = "cosine",
        beta: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, (), device=device, dtype=dtype)
        self._hop_register_optional("masks")
        self.group = group_for(self.shape, group, spatial_dims, self.patterns.device)
        self.similarity = check.choice("similarity", similarity, ("cosine", "dot", "euclidean"))
        self.beta = None if beta is None else check.positive("beta", beta)
        if isinstance(group, Poses) and similarity != "cosine":
            raise ValueError(
                f"Poses are matched by correlation, so similarity={similarity!r} cannot apply; "
                "leave it out"
            )

    def store(
        self, patterns: ArrayLike, mask: ArrayLike | None = None, *, gather: bool = True
    ) -> Self:
        """Add patterns `(..., *shape)`, as `Memory.store` does.

        `mask` is True, or not 0, where a pattern counts. It is broadcast to the patterns, and
        may leave out their channels. What it hides never counts, so leave a few pixels of
        background around a part that is known by its outline.
        """
        self._hop_store(lambda: self._hop_with_mask(patterns, mask), gather)
        return self

    def forward(self, cue: ArrayLike, known: ArrayLike | None = None) -> Tensor:
        """The pattern behind each cue `(..., *shape)`, in the pose in which it was stored.

        `known` is a mask, broadcast to the cue, of the entries that count.
        """
        cue, flat, mask = self._hop_prepare(cue, known)
        return self._hop_like_cue(
            self._hop_eager(self._hop_recall)(flat, mask).reshape(cue.shape), cue
        )

    if TYPE_CHECKING:
        __call__ = forward

    def recognize(
        self, cue: ArrayLike, known: ArrayLike | None = None, *, min_overlap: float | None = None
    ) -> Recognition:
        """The best pattern, the group element that poses it like the cue, and the posed pattern.

        The index is −1 if an unrelated picture could fit as well, or if the pose lies outside the
        ranges of `Poses`. The other fields then still describe the best candidate. The manual's
        page on pictures gives the rule.

        Args:
            cue: `(..., *shape)`.
            min_overlap: Accept from this `overlap` on, in place of the rule. The overlap is the
                correlation of the cue with the posed pattern, over the entries that count in
                both. For `Poses` it is taken in small windows, and lies between 0 and 1.
            known: A mask, broadcast to the cue, of the entries that count.
        """
        return self._hop_recognition(cue, known, None, min_overlap)

    def candidates(self, cue: ArrayLike, k: int, *, known: ArrayLike | None = None) -> Recognition:
        """The `k` best patterns, each in its best pose, and the very best first.

        Every field has one more dimension than those of `recognize`, as in `(..., k, *shape)`.
        None is rejected, so no index is −1.

        Examples:
            >>> images = torch.randn(5, 8, 8)
            >>> memory = hop.OrbitMemory((8, 8)).store(images)
            >>> found = memory.candidates(images[3] + images[1] / 2, 2)
            >>> found.index, found.state.shape
            (tensor([3, 1]), torch.Size([2, 8, 8]))
        """
        self._require_patterns()
        if check.integer("k", k, 1) > len(self):
            raise ValueError(f"k is {k}, but only {len(self)} patterns are stored; ask for fewer")
        return self._hop_recognition(cue, known, k, None)

    def overlaps(self, state: ArrayLike) -> Tensor:
        """The `overlap` of each pattern in its best pose, from `(..., *shape)` to `(..., P)`."""
        if len(self) == 0:
            return super().overlaps(state)
        cue, flat, _ = self._hop_prepare(state, None)
        found = self._hop_eager(self._hop_find)(flat, None, len(self), False)
        overlaps = found.overlap.gather(1, found.index.argsort(dim=1))
        return overlaps.reshape(*cue.shape[: -len(self.shape)], len(self)).to(cue.dtype)

    def locate(
        self,
        scene: ArrayLike,
        *,
        min_overlap: float | None = None,
        max_count: int | None = None,
        known: ArrayLike | None = None,
    ) -> Matches:
        """Every instance of every pattern in a scene, the best first. It needs `Poses`.

        A pattern may be anywhere, at the angles and scales of `Poses`, and is reported if three
        quarters of it lie within the scene. A symmetric part is reported once. Finding nothing is
        no error.

        Args:
            scene: One picture with the patterns' channels first, and up to 2²⁸ entries.
            min_overlap: As in `recognize`.
            max_count: Keep only so many of the best.
            known: A mask, broadcast to the scene, of the pixels that count.

        Examples:
            >>> scene = nn.functional.avg_pool2d(torch.randn(1, 124, 164), 5, stride=1)[0]
            >>> memory = hop.OrbitMemory((33, 33), hop.Poses()).store(scene[20:53, 90:123].rot90())
            >>> found = memory.locate(scene)
            >>> found.position.round(), found.angle.round()
            (tensor([[ 36., 106.]]), tensor([-90.]))
        """
        if not isinstance(self.group, PoseGroup):
            raise ValueError(
                f"locate needs Poses, but the group is {self.group.name!r}; build the memory as "
                "OrbitMemory(shape, hop.Poses()), or with Poses(angle=0, scale=1) for shifts alone"
            )
        self._require_patterns()
        least = None if min_overlap is None else check.number("min_overlap", min_overlap, -1, 1)
        most = None if max_count is None else check.integer("max_count", max_count, 0)
        with full_precision(self.patterns.device):
            return self._hop_pose_matcher(self.group).locate(scene, known, least, most)

    def transform(self, patterns: ArrayLike, element: ArrayLike) -> Tensor:
        """Apply group elements, as `recognize` gives them, to patterns `(..., *shape)`."""
        flat = self._flat(patterns, "patterns")
        elements, batch = check.tensor("element", element, flat.device), flat.shape[:-1]
        if isinstance(self.group, Group):
            check.broadcasts("element", elements, batch)
            elements = check.indices("element", elements.expand(batch), self.group.order)
            return self._shaped(self.group.act(flat.reshape(-1, self.size), elements).view_as(flat))
        check.ends_with("element (angle, scale, rows, columns, mirrored)", elements, (5,))
        check.broadcasts("element", elements, (*batch, 5))
        if (elements[..., 1] <= 0).any():
            raise ValueError("an element's second number is its scale, which must be positive")
        rows = flat.reshape(-1, self.size).to(check.working_dtype(flat.dtype))
        moved = self.group.act(rows, elements.expand(*batch, 5).reshape(-1, 5))
        return self._shaped(moved.view_as(flat).to(flat.dtype))

    @property
    def _hop_masks(self) -> Tensor | None:
        return self._hop_get_optional("masks")

    def _configuration(self) -> str:
        if isinstance(self.group, PoseGroup):
            return "OrbitMemory(group=poses)"
        return f"OrbitMemory(group={self.group.name}, order={self.group.order})"

    def _as_floats(self, name: str, given: Any, scan: bool = True) -> Tensor:
        shape = tuple(getattr(given, "shape", ()))
        last = len(self.shape) > 1 and shape[-3:-1] == self.shape[-2:] and shape[-1] <= 4
        if last and shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"{name} has shape {shape}, with the channels last, but this memory takes "
                f"{self.shape}; move them with np.moveaxis(image, -1, -3), or convert to grey"
            )
        return super()._as_floats(name, given, scan)

    def _hop_prepare(self, given: Any, known: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        self._require_patterns()
        # The matcher's check waits for the device anyway, and looks for NaN as it does.
        cue, mask = self._hop_partly_known(given, known, scan=not isinstance(self.group, PoseGroup))
        flat = cue.reshape(-1, self.size).to(check.working_dtype(cue.dtype, self.patterns.dtype))
        return cue, flat, None if mask is None else mask.reshape(flat.shape)

    def _hop_recognition(
        self, given: Any, known: Any, count: int | None, min_overlap: float | None
    ) -> Recognition:
        """The `count` best patterns; or for None, the best one if it is accepted."""
        least = None if min_overlap is None else check.number("min_overlap", min_overlap, -1, 1)
        cue, flat, mask = self._hop_prepare(given, known)
        verify = count is None and least is None
        found = self._hop_eager(self._hop_find)(flat.detach(), mask, count or 1, verify)
        states, elements = self.patterns[found.index.flatten()], found.element.flatten(0, 1)
        posed = self.group.act(states.flatten(1).to(flat.dtype), elements)
        index = found.index
        if count is None:
            accepted = found.accepted if least is None else found.overlap >= least - 1e-6
            index = torch.where(accepted & found.allowed, index, -1)
        batch = (*cue.shape[: -len(self.shape)], *([] if count is None else [count]))
        element = elements.reshape((*batch, *elements.shape[1:]))
        return Recognition(
            index.reshape(batch),
            self._hop_like_cue(states.reshape(*batch, *self.shape), cue),
            found.overlap.reshape(batch),
            element=element,
            shift=self.group.offsets(element),
            posed=self._hop_like_cue(posed.reshape(*batch, *self.shape), cue),
        )

    def _hop_eager(self, function: Function) -> Function:
        """Hide the search over `Poses` from the compiler: it caches tables and reads values."""
        return outside_graph(function) if isinstance(self.group, PoseGroup) else function

    def _hop_recall(self, cues: Tensor, known: Tensor | None) -> Tensor:
        with full_precision(cues.device):
            search = self._search(cues)
            if self.beta is not None:
                return search.blend(cues, known, self.beta)[0]
            if not cues.requires_grad:
                return self.patterns[search.nearest(cues, known)]
            blend, index = search.blend(cues, known, SURROGATE_BETA)
        return self.patterns[index].flatten(1) + (blend - blend.detach())

    def _hop_find(self, cues: Tensor, known: Tensor | None, count: int, verify: bool) -> PoseMatch:
        with full_precision(cues.device):
            return self._search(cues).find(cues, known, count, verify)

    def _search(self, cues: Tensor) -> ExhaustiveSearch | PoseMatcher:
        if isinstance(self.group, PoseGroup):
            return self._hop_pose_matcher(self.group, cues)
        patterns = self.patterns.to(cues.dtype)
        return ExhaustiveSearch(self.group, patterns, self._hop_masks, self.similarity)

    def _hop_pose_matcher(self, group: PoseGroup, cues: Tensor | None = None) -> PoseMatcher:
        matcher = self._hop_matcher
        finite = cues.isfinite().all() if cues is not None and has_values(cues) else None
        if matcher is None or not matcher.is_current(group, self.patterns, self._hop_masks, finite):
            if cues is not None and finite is not None:
                check.finite("cue", cues)
            matcher = self._hop_matcher = PoseMatcher(group, self.patterns, self._hop_masks)
        return matcher

    def _hop_with_mask(self, given: Any, mask: Any) -> tuple[Tensor, Tensor]:
        if mask is None:
            patterns = self._hop_checked_patterns(given)
            return patterns, torch.ones_like(patterns, dtype=torch.bool)
        patterns = self._as_floats("patterns", given, scan=False)
        mask, channels = check.region("mask", mask, patterns.device), len(self.shape) - 2
        batch = patterns.shape[: -len(self.shape)]
        if channels > 0 and batch and mask.shape == (*batch, *self.shape[-2:]):
            mask = mask.reshape(*batch, *[1] * channels, *self.shape[-2:])
        check.broadcasts("mask", mask, patterns.shape)
        patterns = self._hop_checked_patterns(
            torch.where(mask, patterns, patterns.nan_to_num(0, 0, 0))
        )
        mask = mask.expand(*batch, *self.shape).reshape(patterns.shape)
        self._hop_check_masks(patterns, mask)
        return patterns, mask

    def _hop_check_masks(self, patterns: Tensor, masks: Tensor) -> None:
        image = self.group.image if isinstance(self.group, PoseGroup) else (1, self.size)
        values = patterns.reshape(-1, image[0], math.prod(image[1:]))
        pixels = masks.reshape(values.shape).all(1, True)
        if not pixels.any(2).all():
            raise ValueError(
                "mask hides the whole of a pattern; set it to True, or to any number but 0, where "
                "the pattern counts, in all channels"
            )
        same = values == torch.where(pixels, values, -math.inf).amax(2, True)
        blanked = (same | ~pixels).flatten(1).all(1) & ~same.flatten(1).all(1)
        if isinstance(self.group, PoseGroup) and blanked.any():
            raise ValueError(
                "mask leaves only one flat colour of a pattern, which would match nothing; widen "
                "it by a few pixels, so that the outline counts"
            )

    def _hop_append(self, *new: Tensor) -> None:
        (patterns, counted), masks = new, self._hop_masks
        if masks is None and has_values(counted) and not counted.all():
            masks = torch.ones_like(self.patterns, dtype=torch.bool)
        masks = None if masks is None else torch.cat([masks, counted])
        self._hop_set_optional("masks", masks)
        self.patterns = torch.cat([self.patterns, patterns])

    def _hop_keep(self, kept: Tensor) -> None:
        masks = self._hop_masks
        self._hop_set_optional("masks", None if masks is None or masks[kept].all() else masks[kept])
        self.patterns = self.patterns[kept]

    def _hop_resized(self, saved: Saved) -> dict[str, tuple[int, ...]]:
        shapes = super()._hop_resized(saved)
        return shapes | (
            {"masks": shapes["patterns"]} if "masks" in saved and self._hop_optional else {}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._hop_upgrade_optional("masks")

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_hop_matcher": None}
