"""Finding the pattern and the pose behind a cue. Each stage has fewer candidates and less blur."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import Pose, Poses, posed
from .candidates import Candidates, PoseMatch, Ranges, order_by_label
from .pictures import Pictures, correlation, illumination_normalised, resampled
from .refinement import Refinement
from .shortlist import FEWEST_RINGS, Shortlist
from .templates import Templates
from .verification import refined_at_full_size, verify

# Thin strokes all look alike, in either direction, so the first list must be long. A larger disc
# tells more, and gets a shorter one.
SHORTLIST, FINALISTS = 200, 5
# For each round of two steps: its grid, coarse or fine, and the share of the list that it keeps.
ROUNDS = (0, 0.4), (0, 0.1), (1, 0.0)
FINE_GRID = 24
# Scores that lie this close together are a tie.
TIE = 0.01


class PoseSearch:
    @torch.no_grad()
    def __init__(self, poses: Poses, templates: Templates) -> None:
        self.templates, self.shortlist = templates, Shortlist(poses, templates)
        rows, columns = (poses.shift * side / templates.factor for side in templates.patterns.frame)
        self.ranges = Ranges(poses, (rows, columns))
        rings, width = self.shortlist.rings, 2 * self.shortlist.radius
        self.length = round(SHORTLIST * (FEWEST_RINGS / rings) ** 2)
        self.grids = [
            Refinement(templates, self.shortlist.anchors, (side, side), width / side)
            for side in (FEWEST_RINGS + rings, FINE_GRID)
        ]

    def find(self, cues: Pictures, count: int) -> PoseMatch:
        sampled = max(self.length, 4 * count) * self.grids[0].samples[0].numel()
        entries = max(2 * sampled, self.shortlist.entries_per_cue // 2, 4 * cues.values[0].numel())
        found = [self._find(cues.at(part), count) for part in chunks(len(cues.values), entries)]
        return PoseMatch(*map(torch.cat, zip(*found, strict=True)))

    def _find(self, cues: Pictures, count: int) -> PoseMatch:
        templates, small = self.templates, resampled(cues, self.templates.factor)
        found = self._finalists(small, max(count, min(FINALISTS, templates.count)))
        parts = chunks(found.turn.shape[1], 4 * small.values.numel())
        verified = [verify(templates, small, found.at(part), self.ranges) for part in parts]
        found = Candidates.joined([each.found for each in verified])
        overlap, allowed, accepted, closeness = (
            torch.cat(x, 1) for x in zip(*(each[1:5] for each in verified), strict=True)
        )
        # Among the equivalent poses of a symmetric pattern, prefer one within the ranges.
        bonus = TIE * allowed
        winner = self._winner(small, found, closeness, bonus)
        firsts = self._firsts(found, (closeness + bonus).scatter(1, winner, 1.5))
        order = (overlap.detach().scatter(1, winner, 1.5) + 2 * firsts).topk(count).indices
        overlap, allowed, accepted = (x.gather(1, order) for x in (overlap, allowed, accepted))
        overlap = torch.cat([overlap[:, :1], overlap[:, 1:].minimum(overlap[:, :1] - 1e-7)], 1)
        found = refined_at_full_size(templates, cues, found.at(order))
        entries, turn, offset = self.ranges.confined(found, templates.centres[found.entries])
        element = Pose(turn, offset * templates.factor, entries >= templates.count).element()
        return PoseMatch(entries % templates.count, element, overlap, allowed, accepted)

    @torch.no_grad()
    def _winner(
        self, cues: Pictures, found: Candidates, closeness: Tensor, bonus: Tensor
    ) -> Tensor:
        """The closest candidate. In a tie plain correlation, best in noise, decides."""
        close, near = closeness.topk(min(FINALISTS, closeness.shape[1]))
        entries, turn, offset = (x.flatten() for x in found.at(near))
        shown = posed(self.templates.pictures(entries).values, Pose(turn, offset, entries < 0))
        seen = cues.at((slice(None), None))
        plain = correlation(shown.unflatten(0, near.shape), *seen) + bonus.gather(1, near)
        return near.gather(1, (plain + 3 * (close > close[:, :1] - TIE)).argmax(1, True))

    @torch.no_grad()
    def _finalists(self, cues: Pictures, patterns: int) -> Candidates:
        normalised = illumination_normalised(cues, self.templates.decay_length)
        found = self.shortlist.best(normalised, max(self.length, 4 * patterns), patterns)
        scale_spaces = [
            grid.scale_space(normalised, cues.weights, self.ranges) for grid in self.grids
        ]
        for fine, share in ROUNDS:
            found, fit = self.grids[fine].improve(scale_spaces[fine], found, self.ranges, 2)
            length = max(round(share * self.length), (3 if share else 1) * patterns + 1)
            priority = fit - 2 * self.grids[fine].duplicates(found, fit)
            best_patterns = (fit + 2 * self._firsts(found, fit)).topk(patterns).indices
            found = found.best(priority.scatter(1, best_patterns, 2.0), length)
        return found

    def _firsts(self, found: Candidates, priority: Tensor) -> Tensor:
        """Which candidates are the best of their pattern."""
        index = found.entries % self.templates.count
        order = order_by_label(index, priority)
        firsts = F.pad(index.gather(1, order), (1, 0), value=-1).diff() > 0
        return torch.zeros_like(firsts).scatter(1, order, firsts)
