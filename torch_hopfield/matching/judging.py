"""The last stage of both searches, which works on all pixels of a few candidates."""

from typing import NamedTuple

import torch
from torch import Tensor

from .candidates import Candidates, Ranges
from .catalogue import Catalogue
from .comparison import Comparison
from .pictures import Pictures, resampled

POLISH_STEPS = 2
# Patterns that are shrunk by this factor or more get their poses polished at a finer level.
SHARPENED_FROM = 1.9


class Judged(NamedTuple):
    """Polished candidates, with the fields of `Found`, and the share of each that is in frame."""

    found: Candidates
    overlap: Tensor
    allowed: Tensor
    convincing: Tensor
    in_frame: Tensor
    agreement: Tensor


def judge(catalogue: Catalogue, cues: Pictures, found: Candidates, ranges: Ranges) -> Judged:
    """`cues` are in working pixels."""
    comparison = Comparison(catalogue.pictures(found.entries), cues, found)
    stiffness = comparison.polish(POLISH_STEPS)
    found, windows = comparison.found, comparison.windows()
    allowed = ~ranges.exceeded(found, catalogue.centres[found.entries], stiffness)
    overlap, convincing = windows.overlap(), windows.convincing()
    return Judged(found, overlap, allowed, convincing, comparison.in_frame, windows.agreement())


@torch.no_grad()
def sharpened(
    catalogue: Catalogue, cues: Pictures, found: Candidates, zoom: float = 1
) -> Candidates:
    """The poses, polished on pictures up to four times as fine as the working ones.

    The cues are shrunk `zoom` times more than the patterns.
    """
    if catalogue.factor < SHARPENED_FROM:
        return found
    factor = catalogue.factor / 4 if catalogue.factor > 4.8 else 1.0
    cues, ratio, parts = resampled(cues, factor * zoom), catalogue.factor / factor, []
    found = found._replace(offset=found.offset * ratio).scaled(1 / zoom)
    for place in range(found.turn.shape[1]):
        one = found.at(slice(place, place + 1))
        comparison = Comparison(catalogue.pictures(one.entries, factor), cues, one)
        comparison.polish(POLISH_STEPS)
        parts.append(comparison.found)
    found = Candidates.joined(parts).scaled(zoom)
    return found._replace(offset=found.offset / ratio)
