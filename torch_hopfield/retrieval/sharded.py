"""The search among patterns that are spread over the ranks of a process group."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.ranks import Ranks
from .index import Index
from .scores import free_energy
from .search import Readout, Retrieved, Search, Weighting, relative_logits
from .separation import SEPARATIONS
from .shortlists import nearest
from .sparse import FIRST_LENGTH


class ShardedSearch(Search):
    """Every rank brings the same cues, and gets the answers of one search among all patterns.

    `places` are the rising indices of this rank's patterns among the `count` of all ranks.
    """

    def __init__(self, index: Index, ranks: Ranks, places: Tensor, count: int) -> None:
        self.index, self.ranks, self.places, self.count = index, ranks, places, count

    def read(
        self,
        cues: Tensor,
        known: Tensor | None,
        weighting: Weighting,
        readout: Readout,
        prior: Any = None,
    ) -> Retrieved:
        if weighting.separation != "softmax":
            return self._sparsely(cues, known, weighting, readout)
        if weighting.follows_cue:
            weighting = Weighting(weighting.beta_at(self.best(cues, known).score[:, None]))
        if len(self.index):
            own = super().read(cues, known, weighting, readout, prior)
        else:
            # Through the cues, so that this rank's backward pass joins in every exchange.
            blank, places = 0 * cues[:, 0], cues[:, :0].long()
            own = Retrieved(readout(cues[:, :0], places), blank.long(), blank - math.inf, blank)
        scores, energies = self.ranks.all_gather(torch.stack([own.score, own.energy], 1)).unbind(2)
        best = scores.amax(0)[:, None]
        masses = relative_logits(scores.T, best, weighting.beta_at(best)) - energies.T
        value = self.ranks.all_reduce(masses.softmax(1)[:, self.ranks.own, None] * own.value)
        return Retrieved(
            value, self._first(own.index, own.score, best), best[:, 0], -masses.logsumexp(1)
        )

    def rows_at(self, rows: Tensor, index: Tensor) -> Tensor:
        found = rows.new_zeros(len(index), *rows.shape[1:])
        here = torch.isin(index, self.places)
        found[here] = rows[torch.searchsorted(self.places, index[here])]
        return self.ranks.all_reduce(found)

    def all_gather(self, own: Tensor, dim: int = 0) -> Tensor:
        counts = self.ranks.all_gather_object(own.shape[dim])
        return self.ranks.all_gather_rows(own.movedim(dim, 0), counts).movedim(0, dim)

    def on_any_rank(self, flag: bool) -> bool:
        return any(self.ranks.all_gather_object(flag))

    def _sparsely(
        self, cues: Tensor, known: Tensor | None, weighting: Weighting, readout: Readout
    ) -> Retrieved:
        """Each rank's list grows until its last pattern gets no weight."""
        length = FIRST_LENGTH
        while True:
            own, places = nearest(self.index, cues, known, length)
            padded = F.pad(own, (0, length - own.shape[1]), value=-math.inf)
            scores = self.ranks.all_gather(padded).transpose(0, 1).flatten(1)
            best = scores.amax(1, True)
            near = relative_logits(scores, best, weighting.beta_at(best))
            weights = SEPARATIONS[weighting.separation](near).unflatten(
                1, (self.ranks.count, length)
            )
            if not weights[..., -1].any():
                break
            length *= 8
        value = self.ranks.all_reduce(readout(weights[:, self.ranks.own, : own.shape[1]], places))
        index = self._first(F.pad(places, (0, 1))[:, 0], padded[:, 0], best)
        return Retrieved(
            value, index, best[:, 0], free_energy(near, weighting.separation, self.count)
        )

    def _first(self, own: Tensor, score: Tensor, best: Tensor) -> Tensor:
        """The winner among the ranks' best patterns: the first with the `best` score."""
        places = self.places[own] if len(self.places) else own
        return self.ranks.all_gather(torch.where(score == best[:, 0], places, self.count)).amin(0)
