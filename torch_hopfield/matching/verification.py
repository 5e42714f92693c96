"""The last stage of both searches, which works on all pixels of a few candidates."""

from typing import NamedTuple

import torch
from torch import Tensor

from .candidates import Candidates, Ranges
from .comparison import Comparison
from .pictures import Pictures, resampled
from .templates import Templates

POLISH_STEPS = 2
# Patterns that are shrunk by this factor or more get their poses polished at a finer level.
REFINED_FROM_FACTOR = 1.9


class Verified(NamedTuple):
    """Refined candidates, with the fields of `PoseMatch` and the share of each in frame."""

    found: Candidates
    overlap: Tensor
    allowed: Tensor
    accepted: Tensor
    closeness: Tensor
    in_frame: Tensor
    agreement: Tensor


def verify(
    templates: Templates, cues: Pictures, found: Candidates, ranges: Ranges, in_scene: bool = False
) -> Verified:
    """`cues` are in working pixels. A blank may hide a part of a cue, but not of a scene."""
    comparison = Comparison(templates.pictures(found.entries), cues, found)
    curvature = comparison.polish(POLISH_STEPS)
    found, windows = comparison.found, comparison.windows()
    allowed = ~ranges.exceeded(found, templates.centres[found.entries], curvature)
    (closeness, overlap), agreement = windows.scores(), windows.agreement()
    accepted = windows.accepted(comparison.missing_ink(agreement) if in_scene else 0.0)
    return Verified(found, overlap, allowed, accepted, closeness, comparison.in_frame, agreement)


@torch.no_grad()
def refined_at_full_size(
    templates: Templates, cues: Pictures, found: Candidates, zoom: float = 1
) -> Candidates:
    """The poses, polished on pictures up to four times as fine as the working ones.

    The cues are shrunk `zoom` times more than the patterns.
    """
    if templates.factor < REFINED_FROM_FACTOR:
        return found
    factor = templates.factor / 4 if templates.factor > 4.8 else 1.0
    cues, ratio, parts = resampled(cues, factor * zoom), templates.factor / factor, []
    found = found._replace(offset=found.offset * ratio).scaled(1 / zoom)
    for place in range(found.turn.shape[1]):
        one = found.at(slice(place, place + 1))
        comparison = Comparison(templates.pictures(one.entries, factor), cues, one)
        comparison.polish(POLISH_STEPS)
        parts.append(comparison.found)
    found = Candidates.joined(parts).scaled(zoom)
    return found._replace(offset=found.offset / ratio)
