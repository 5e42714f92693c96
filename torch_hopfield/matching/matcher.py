"""Template matching over `Poses` for a memory. It checks input, and builds each search lazily."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.stamps import Stamp
from .._support.tracing import has_values
from ..groups import PoseGroup
from ..groups.poses import angle_range
from .candidates import PoseMatch
from .pictures import Pictures
from .scene import Matches, SceneSearch
from .search import FINALISTS, PoseSearch
from .templates import Templates, boxes

MAX_SCENE_ENTRIES = 1 << 28


class PoseMatcher:
    """It answers as `ExhaustiveSearch` does, and locates too."""

    def __init__(self, group: PoseGroup, patterns: Tensor, masks: Tensor | None) -> None:
        self.group, self.patterns, self.masks = group, patterns, masks
        self._poses, self._stamp = repr(group.poses), Stamp(_present(patterns, masks))

    def is_current(
        self, group: PoseGroup, patterns: Tensor, masks: Tensor | None, condition: Tensor | None
    ) -> bool:
        """Whether nothing has been replaced or written to, and the `condition` holds."""
        same_poses = repr(group.poses) == self._poses
        return same_poses and self._stamp.matches(_present(patterns, masks), condition)

    def nearest(self, cues: Tensor, known: Tensor | None) -> Tensor:
        return self.find(cues, known, 1).index[:, 0]

    def find(
        self, cues: Tensor, known: Tensor | None, count: int, verify: bool = False
    ) -> PoseMatch:
        """The best matches. Acceptance is free here, so it is computed whatever `verify` says."""
        if not has_values(cues):
            raise ValueError(
                "the search over Poses depends on values, so it cannot be traced, exported or "
                "transformed; call it outside, or use hop.OrbitLookup"
            )
        if len(cues) == 0:
            nothing = cues.new_zeros(0, count) + cues.sum()
            return PoseMatch(
                nothing.long(), cues.new_zeros(0, count, 5), nothing, *[nothing.bool()] * 2
            )
        return self._in_cues.find(self._pictures(cues, known), count)

    def blend(self, cues: Tensor, known: Tensor | None, beta: float) -> tuple[Tensor, Tensor]:
        found = self.find(cues, known, min(FINALISTS, len(self.patterns)))
        weights = (beta * found.overlap).softmax(-1).to(cues.dtype)
        blend = (weights[..., None] * self.patterns[found.index].flatten(2)).sum(1)
        return blend, found.index[:, 0]

    def locate(
        self, scene: Any, known: Any, min_overlap: float | None, most: int | None
    ) -> Matches:
        return self._in_scenes.locate(self._checked_scene(scene, known), min_overlap, most)

    @cached_property
    def _in_cues(self) -> PoseSearch:
        poses = self.group.poses
        return PoseSearch(
            poses, Templates(self._pictures(self.patterns.detach(), self.masks), poses.mirror)
        )

    @cached_property
    def _in_scenes(self) -> SceneSearch:
        return SceneSearch(self.group.poses, self._pictures(self.patterns.detach(), self.masks))

    def _pictures(self, values: Tensor, masks: Tensor | None) -> Pictures:
        """A pixel counts if it does in all channels."""
        image = -1, *self.group.image
        return Pictures(
            values.reshape(image), None if masks is None else masks.reshape(image).all(1, True)
        )

    def _checked_scene(self, given: Any, known: Any) -> Pictures:
        # A PIL image has no shape, and a list is converted before it is measured.
        entries = math.prod(getattr(given, "shape", getattr(given, "size", ())))
        if entries > MAX_SCENE_ENTRIES:
            raise ValueError(
                f"the scene has {entries:,} entries, and the limit is {MAX_SCENE_ENTRIES:,}; "
                "shrink it with the patterns, or cut it into overlapping pieces"
            )
        scene = check.real("scene", given, self.patterns.device).detach()
        self._check_shape(tuple(scene.shape))
        image = 1, -1, *scene.shape[-2:]
        if known is None:
            return Pictures(check.tensor("scene", scene).reshape(image), None)
        known = check.region("known", known, scene.device)
        check.broadcasts("known", known, scene.shape)
        check.tensor("the known part of the scene", torch.where(known, scene, 0))
        return Pictures(scene.reshape(image), known.expand(scene.shape).reshape(image).all(1, True))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        channels, poses = tuple(self.patterns.shape[1:-2]), self.group.poses
        grey = math.prod(channels) == math.prod(shape[:-2]) == 1
        if len(shape) < 2 or not (grey or shape[:-2] == channels):
            raise ValueError(
                f"the scene must be one picture with the patterns' channels first, "
                f"({', '.join(map(str, (*channels, 'H', 'W')))}), but has shape {shape}. Move the "
                "channels with np.moveaxis(scene, -1, 0), or convert both to grey"
            )
        masks = self._pictures(self.patterns, self.masks).weights
        sizes = np.array([self.group.image[1:]]) if masks is None else boxes(masks)[1].numpy()
        angles = np.radians(np.linspace(*angle_range(poses), 361))[:, None, None]
        turned = poses.scale[0] * (
            abs(np.cos(angles)) * sizes + abs(np.sin(angles)) * sizes[:, ::-1]
        )
        if min(shape[-2:]) < 4 or not (turned <= np.array(shape[-2:]) + 0.5).all(-1).any():
            raise ValueError(
                f"the scene, {shape[-2]} × {shape[-1]}, is smaller than every pose of the "
                f"patterns, which are {self.group.image[1]} × {self.group.image[2]} at a scale of "
                f"1. Check that the two are not swapped, or allow a scale below {poses.scale[0]:g}"
            )


def _present(*tensors: Tensor | None) -> list[Tensor]:
    return [x for x in tensors if x is not None and has_values(x)]
