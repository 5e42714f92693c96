"""Keeps the defaults from smoothing away a rare label, which a sample of all keys would miss."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .probes import hash_keys_of
from .projection import NEIGHBOURS, Kernel, pairwise_scores
from .search import Search
from .shortlists import nearest

# A label is rare if another has `RARITY` times as many keys. `TESTED` keys of the rarest are
# tested.
RARITY, TESTED = 10, 8
# A key is recalled if its label scores this much. It is well above a half, because the test among
# its neighbours is more lenient than the solve among all keys.
RECALLED = 0.75
# Recalling rare keys may raise the error by `RELATIVE_COST` of itself, plus `ABSOLUTE_COST` over
# the label's count.
RELATIVE_COST, ABSOLUTE_COST = 0.1, 0.2


class RareKeys(NamedTuple):
    """Normalised `rows` with their `labels`, and how many keys each of those labels has."""

    rows: Tensor
    labels: Tensor
    counts: Tensor

    @staticmethod
    def of(search: Search, labels: Tensor, label_count: int) -> "RareKeys | None":
        """`labels` are those of this process's keys, and are numbered without gaps."""
        own = labels.new_zeros(label_count).index_add(0, labels, torch.ones_like(labels))
        counts = search.all_gather(own[None]).sum(0)
        ordered = counts.sort().values.tolist()
        rare = [count for count in ordered[:TESTED] if RARITY * count <= ordered[-1]]
        if not rare:
            return None
        places = (counts[labels] <= rare[-1]).nonzero()[:, 0]
        priority = counts[labels[places]] + hash_keys_of(search.index, places)
        priority, first = priority.topk(min(TESTED, len(places)), largest=False)
        rows = search.index.normalised(search.index.patterns[places[first]])
        chosen = search.all_gather(priority).argsort(stable=True)[:TESTED]
        rows, labels = (search.all_gather(x)[chosen] for x in (rows, labels[places[first]]))
        return RareKeys(rows, labels, counts[labels])

    def choose(self, errors: Tensor, own_scores: Callable[[int], Tensor]) -> int:
        """The setting that recalls the most of these keys, among those with few more `errors`."""
        ordered, order = errors.cpu().sort(stable=True)
        allowed = (1 + RELATIVE_COST) * ordered[0] + ABSOLUTE_COST / int(self.counts[0])
        best, most = 0, -1
        for setting in order[ordered <= allowed].tolist():
            if (recalled := int((own_scores(setting) >= RECALLED).sum())) > most:
                best, most = setting, recalled
            if most == len(self.rows):
                break
        return best

    def lost(self, answers: Tensor) -> Tensor:
        """The labels that none of their keys is answered with."""
        same = self.labels[:, None] == self.labels
        wrong = (same & (answers != self.labels)).sum(1)
        return self.labels[wrong == self.counts].unique()

    def kernel_scores(self, search: Search, labels: Tensor) -> Callable[[Kernel], Tensor]:
        """A function from a kernel to each key's score for its label, among its neighbours."""
        index = search.index
        places = nearest(index, self.rows, None, NEIGHBOURS)[1]
        scores = pairwise_scores(index.normalised(index.rows(places)).cpu().double())
        targets = (labels[places] == self.labels[:, None]).cpu().double()

        def under(kernel: Kernel) -> Tensor:
            gram = kernel.of(scores) + kernel.ridge * torch.eye(scores.shape[1], device="cpu")
            weights = torch.linalg.solve_ex(gram, targets).result
            return targets[:, 0] - kernel.ridge * weights[:, 0]

        return under
