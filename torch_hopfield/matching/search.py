"""Finding the pattern and the pose behind a cue. Each stage has fewer candidates and less blur."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import Pose, Poses, posed
from .candidates import Candidates, Found, Ranges, grouped
from .catalogue import Catalogue
from .judging import judge, sharpened
from .pictures import Pictures, correlation, evened, resampled
from .refinement import Refinement
from .shortlist import FEWEST_RINGS, Shortlist

# Thin strokes all look alike, in either direction, so the first list must be long. A larger disc
# tells more, and gets a shorter one.
SHORTLIST, FINALISTS = 200, 5
# For each round of two steps: its grid, coarse or fine, and the share of the list that it keeps.
ROUNDS = (0, 0.4), (0, 0.1), (1, 0.0)
FINE_GRID = 24
# Overlaps that lie this close together are a tie.
TIE = 0.01


class PoseSearch:
    @torch.no_grad()
    def __init__(self, poses: Poses, catalogue: Catalogue) -> None:
        self.catalogue, self.shortlist = catalogue, Shortlist(poses, catalogue)
        rows, columns = (poses.shift * side / catalogue.factor for side in catalogue.patterns.frame)
        self.ranges = Ranges(poses, (rows, columns))
        rings, width = self.shortlist.rings, 2 * self.shortlist.radius
        self.length = round(SHORTLIST * (FEWEST_RINGS / rings) ** 2)
        self.grids = [
            Refinement(catalogue, self.shortlist.anchors, (side, side), width / side)
            for side in (FEWEST_RINGS + rings, FINE_GRID)
        ]

    def find(self, cues: Pictures, count: int) -> Found:
        sketched = max(self.length, 4 * count) * self.grids[0].sketches[0].numel()
        entries = max(2 * sketched, self.shortlist.entries_per_cue // 2, 4 * cues.values[0].numel())
        found = [self._find(cues.at(part), count) for part in chunks(len(cues.values), entries)]
        return Found(*map(torch.cat, zip(*found, strict=True)))

    def _find(self, cues: Pictures, count: int) -> Found:
        catalogue, small = self.catalogue, resampled(cues, self.catalogue.factor)
        found = self._finalists(small, max(count, min(FINALISTS, catalogue.count)))
        parts = chunks(found.turn.shape[1], 4 * small.values.numel())
        judged = [judge(catalogue, small, found.at(part), self.ranges) for part in parts]
        found = Candidates.joined([each.found for each in judged])
        verdicts = [torch.cat(x, 1) for x in zip(*(each[1:4] for each in judged), strict=True)]
        # Of a symmetric pattern's equal poses, one within the ranges is to be preferred.
        merit = self._merit(small, found, verdicts[0].detach(), TIE * verdicts[1])
        order = (merit + 2 * self._firsts(found, merit)).topk(count).indices
        overlap, allowed, convincing = (x.gather(1, order) for x in verdicts)
        overlap = torch.cat([overlap[:, :1], overlap[:, 1:].minimum(overlap[:, :1] - 1e-7)], 1)
        found = sharpened(catalogue, cues, found.at(order))
        entries, turn, offset = self.ranges.confined(found, catalogue.centres[found.entries])
        element = Pose(turn, offset * catalogue.factor, entries >= catalogue.count).element()
        return Found(entries % catalogue.count, element, overlap, allowed, convincing)

    @torch.no_grad()
    def _merit(self, cues: Pictures, found: Candidates, overlap: Tensor, bonus: Tensor) -> Tensor:
        """The overlaps. In a tie plain correlation, best in noise, decides."""
        close, near = overlap.topk(min(FINALISTS, overlap.shape[1]))
        entries, turn, offset = (x.flatten() for x in found.at(near))
        shown = posed(self.catalogue.pictures(entries).values, Pose(turn, offset, entries < 0))
        seen = cues.at((slice(None), None))
        plain = correlation(shown.unflatten(0, near.shape), *seen) + bonus.gather(1, near)
        winner = near.gather(1, (plain + 3 * (close > close[:, :1] - TIE)).argmax(1, True))
        return (overlap + bonus).scatter(1, winner, 1.5)

    @torch.no_grad()
    def _finalists(self, cues: Pictures, patterns: int) -> Candidates:
        even = evened(cues, self.catalogue.fade)
        found = self.shortlist.best(even, max(self.length, 4 * patterns), patterns)
        towers = [grid.tower(even, cues.weights, self.ranges) for grid in self.grids]
        for fine, share in ROUNDS:
            found, fit = self.grids[fine].improve(towers[fine], found, self.ranges, 2)
            length = max(round(share * self.length), (3 if share else 1) * patterns + 1)
            merit = fit - 2 * self.grids[fine].repeats(found, fit)
            leaders = (fit + 2 * self._firsts(found, fit)).topk(patterns).indices
            found = found.best(merit.scatter(1, leaders, 2.0), length)
        return found

    def _firsts(self, found: Candidates, merit: Tensor) -> Tensor:
        """Which candidates are the best of their pattern."""
        index = found.entries % self.catalogue.count
        order = grouped(index, merit)
        firsts = F.pad(index.gather(1, order), (1, 0), value=-1).diff() > 0
        return torch.zeros_like(firsts).scatter(1, order, firsts)
