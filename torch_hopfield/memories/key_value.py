from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Literal, Self

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.chunks import chunks
from .._support.registration import Device
from .._support.tracing import has_values, outside_graph
from ..hints import ArrayLike, Similarity
from ..retrieval import ProjectionReader, Reader, Reading, Search, SoftmaxReader
from .base import Recognition
from .searched import Prepared, SearchedMemory, Work
from .storage import Rows

MAX_LABELS, MAX_EXACT = 1 << 24, 1 << 15


class KeyValueMemory(SearchedMemory):
    """Labels or values that are attached to keys, such as a model's embeddings.

    With keys K and values V, which are one-hot for labels, a cue q reads

    - `Vᵀ (G + λI)⁻¹ k(K, q)` under "projection", where `k(a, b) = exp(−β ‖a − b‖² / 2)` and
      `G = k(K, K)`. That is kernel ridge regression, and removes the crosstalk between similar
      keys. Values other than labels are read as departures from their mean;
    - `Vᵀ softmax(β · similarity(K, q))` under "softmax", which gives probabilities.

    The answers are differentiable in the cue. Storing is cheap; the next question does the solving,
    and chooses β and λ anew. To ask after every key, keep the present ones with
    `memory.beta, memory.ridge = memory.beta, memory.ridge`.

    Args:
        shape: The shape of one key.
        rule: "projection" or "softmax".
        beta: β. None chooses it by leave-one-out error.
        similarity: "cosine" compares unit vectors, and "euclidean" the keys as they are. The
            softmax rule takes "dot" too.
        ridge: λ. None chooses it by leave-one-out error.
        max_exact: With more keys than this, the projection rule solves for each cue among its 256
            nearest. The exact rule keeps `4 P²` bytes.
        process_group: As in `VectorMemory`, for the softmax rule.

    Attributes:
        patterns: The keys, `(P, *shape)`.
        labels: `(P,)`, or `(P, 0)` if values are stored.
        values: `(P, ...)`, or `(P, 0)` if labels are stored.

    Examples:
        >>> memory = hop.KeyValueMemory(2).store([[1.0, 0.1], [0.1, 1.0]], [0, 1])
        >>> memory.store([-1.0, -1.0], 2).predict([[0.9, 0.0], [-2.0, -1.5]])
        tensor([0, 2])
    """

    labels: Tensor
    values: Tensor
    _hop_name = "KeyValueMemory"
    _hop_index_names = ("labels",)

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        rule: Literal["projection", "softmax"] = "projection",
        beta: float | None = None,
        similarity: Similarity = "cosine",
        ridge: float | None = None,
        max_exact: int = 1 << 14,
        process_group: Any = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, beta, similarity, device, dtype)
        self.rule = check.choice("rule", rule, ("projection", "softmax"))
        self._hop_set_ridge(ridge)
        self.max_exact = check.integer("max_exact", max_exact, 0)
        check.number("max_exact", max_exact, 0, MAX_EXACT)
        if rule == "projection" and (similarity == "dot" or process_group is not None):
            given = "similarity='dot'" if similarity == "dot" else "a process_group"
            raise ValueError(
                f"the projection rule solves for the distances between all keys, so it cannot take "
                f"{given}; leave that out, or pass rule='softmax'"
            )
        self._hop_register_tensor("labels", self.patterns.new_empty(0, 0, dtype=torch.long))
        self._hop_register_tensor("values", self.patterns.new_empty(0, 0))
        self._growing |= {"labels": (0,), "values": (0,)}
        self._hop_shard_over(process_group)

    @property
    def ridge(self) -> float | None:
        """The λ in use, or None under the softmax rule. Set to None, it follows the data."""
        if self._given_ridge is not None or self.rule == "softmax":
            return self._given_ridge
        return self._hop_prepared().model.kernel.ridge

    @ridge.setter
    def ridge(self, ridge: float | None) -> None:
        self._hop_set_ridge(ridge)

    def _hop_set_ridge(self, ridge: float | None) -> None:
        if self.rule == "softmax" and ridge is not None:
            raise ValueError("ridge belongs to the projection rule; leave it out")
        self._given_ridge = None if ridge is None else check.positive("ridge", ridge)

    def store(self, keys: ArrayLike, values: ArrayLike, *, gather: bool = True) -> Self:  # type: ignore[override]
        """Add keys `(..., *shape)` with integer labels `(...)`, or floats `(..., *value_shape)`.

        New labels may come at any time. `gather` is as in `Memory.store`.
        """
        self._hop_store(
            lambda: self._hop_checked_pairs(self._hop_own(keys), self._hop_own(values)), gather
        )
        return self

    def forward(self, cue: ArrayLike, known: ArrayLike | None = None) -> Tensor:
        """From `(..., *shape)` to a score for each label up to the highest, or to the value.

        `known` is True where the cue counts. Here and below, only the softmax rule takes it.
        """
        double = torch.float64 in (getattr(cue, "dtype", None), self.patterns.dtype)

        def work(prepared: Prepared, cues: Tensor, known: Tensor | None) -> list[Tensor]:
            reader = prepared.model
            parts = (reader(*part).value for part in _batches(reader, cues, known))
            read = torch.cat([part if double else part.float() for part in parts])
            if not reader.labelled:
                return [read.reshape(read.shape[0], *prepared.rows[2].shape[1:])]
            if reader.width > reader.highest:
                return [read]
            scores = read.new_zeros(read.shape[0], reader.highest + 1)
            return [scores.index_copy(1, reader.used, read)]

        cue, (read,) = self._hop_query(cue, known, work)
        return self._hop_like_cue(read, cue)

    if TYPE_CHECKING:
        __call__ = forward

    @torch.no_grad()
    def predict(self, cue: ArrayLike, known: ArrayLike | None = None) -> Tensor:
        """The label of each cue, `(..., *shape)` to `(...)`; −1 if it is novel, once calibrated."""
        self._require_patterns()
        if self.labels.ndim > 1:
            raise ValueError("this memory holds values, not labels; call it to read them")
        return self._hop_query(cue, known, self._predict)[1][0]

    def novelty(self, cue: ArrayLike, known: ArrayLike | None = None) -> Tensor:
        """How unlike the stored keys each cue is, from `(..., *shape)` to `(...)`.

        For labels under the projection rule, it is one minus the best score, plus a term that grows
        with the squared distance to the nearest key. Otherwise it is as in `VectorMemory`.
        """
        return super().novelty(cue, known)

    def recognize(self, cue: ArrayLike, known: ArrayLike | None = None) -> Recognition:
        """The nearest key, what the cue reads, and their cosine. A novel cue gets −1."""

        def work(prepared: Prepared, cues: Tensor, known: Tensor | None) -> list[Tensor]:
            _, index, best, _ = prepared.search.best(cues, known)
            overlap = self._hop_cosine(prepared, cues, known, index)
            calibrated = self._hop_get_optional("threshold") is not None
            novelty = self._hop_novelty(prepared, cues, known) if calibrated else best
            return [self._hop_reject_novel(index, novelty, known), overlap]

        checked, (index, overlap) = self._hop_query(cue, known, work)
        return Recognition(index, self(cue, known), overlap.to(checked.dtype))

    def _predict(self, prepared: Prepared, cues: Tensor, known: Tensor | None) -> list[Tensor]:
        reader, found = prepared.model, []
        for part, mask in _batches(reader, cues, known):
            reading = reader(part, mask)
            label = reader.used[reader.winners(part, reading.value)]
            found.append(
                self._hop_reject_novel(label, self._hop_novelty_of(prepared, reading), mask)
            )
        return [torch.cat(found)]

    def _hop_novelty(self, prepared: Prepared, cues: Tensor, known: Tensor | None) -> Tensor:
        reader = prepared.model
        if self.rule == "softmax" or not reader.labelled:
            return super()._hop_novelty(prepared, cues, known)
        return torch.cat([reader.novelty(reader(*part)) for part in _batches(reader, cues, known)])

    def _hop_novelty_of(self, prepared: Prepared, reading: Reading) -> Tensor:
        if self.rule == "softmax":
            return self._hop_distance(prepared, reading.nearest)
        return prepared.model.novelty(reading)

    def _hop_fit(self, search: Search, rows: Rows, earlier: Prepared | None) -> Reader:
        _, labels, values = rows
        values = labels.as_subclass(Tensor) if labels.ndim == 1 else values[..., None].flatten(1)
        beta = None if self._hop_given_beta is None else self._hop_given_beta * search.index.unit**2
        before = None if earlier is None else earlier.model
        if self.rule == "softmax":
            return SoftmaxReader(search, values, before, beta)
        return ProjectionReader(search, values, before, beta, self._given_ridge, self.max_exact)

    def _hop_prepared(self) -> Prepared:
        if has_values(self.patterns):
            return super()._hop_prepared()
        if self.patterns.is_meta or torch.compiler.is_compiling():
            raise ValueError("a KeyValueMemory needs its keys' values, so it cannot be exported")
        # Fitting reads values. Tracing is thread-local, so fit in a worker thread.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(super()._hop_prepared).result()

    def _hop_query(self, given: Any, known: Any, work: Work) -> tuple[Tensor, list[Tensor]]:
        if known is not None and self.rule == "projection":
            raise ValueError(
                "the projection rule was solved for whole keys, so it cannot take known=; use "
                "rule='softmax', or complete the cue with a VectorMemory first"
            )
        return outside_graph(super()._hop_query)(given, known, work)

    def _hop_checked_pairs(self, keys: Any, given: Any) -> Rows:
        keys = self._as_floats("keys", keys)
        batch, keys = keys.shape[: -len(self.shape)], self._hop_checked_patterns(keys)
        if self.similarity == "cosine" and has_values(keys) and not keys.flatten(1).any(1).all():
            raise ValueError(
                "a key is all zeros, and so has no cosine; leave it out, or use "
                "similarity='euclidean'"
            )
        values = check.tensor("values", given, keys.device).detach()
        labelled = not values.is_floating_point()
        if values.shape[: len(batch)] != batch or (labelled and values.shape != batch):
            raise ValueError(
                f"there are keys for the shape {tuple(batch)}, but values has "
                f"{tuple(values.shape)}; give each key one integer label, or floats of one shape"
            )
        neither = keys.new_empty(len(keys), 0)
        if labelled:
            labels = check.indices("labels", values.long(), MAX_LABELS)
            rows = keys, labels, neither
        else:
            if keys.dtype == torch.float64:
                values = check.exact("values", given, keys.device, keys.dtype).detach()
            values = check.fits("values", values, keys.dtype)
            rows = keys, neither.long(), values.reshape(len(keys), *values.shape[len(batch) :])
        if len(keys) and not labelled and values.numel() == 0:
            raise ValueError(f"values has shape {tuple(values.shape)}, and so holds nothing")
        self._check_kind(rows)
        return rows

    def _check_kind(self, rows: Rows) -> None:
        held, new = (
            "labels" if labels.ndim == 1 else f"floats of shape {tuple(values.shape[1:])}"
            for _, labels, values in (self._hop_rows(), rows)
        )
        if len(self) and len(rows[0]) and held != new:
            raise ValueError(
                f"this memory holds {held}, but values are {new}; convert them with .long() or "
                ".float(), or use another memory"
            )

    def _hop_append(self, *new: Tensor) -> None:
        self._check_kind(new)
        super()._hop_append(*new)

    def _hop_shown(self) -> dict[str, Any]:
        return super()._hop_shown() | {"ridge": self._given_ridge}

    def _hop_settings(self) -> str:
        return (
            f"rule={self.rule!r}, beta={self._hop_given_beta}, similarity={self.similarity!r}, "
            f"ridge={self._given_ridge}, max_exact={self.max_exact}"
        )

    def _hop_resized(self, saved: Saved) -> dict[str, tuple[int, ...]]:
        shapes = super()._hop_resized(saved)
        if self._hop_shard is None:
            count, labels, values = shapes["patterns"][0], saved.get("labels"), saved.get("values")
            labelled = getattr(labels, "ndim", 1) == 1
            shapes["labels"] = (count,) if labelled else (count, 0)
            shapes["values"] = (
                (count, 0) if labelled else (count, *getattr(values, "shape", ())[1:])
            )
        return shapes

    def _check_values(self, saved: Saved) -> None:
        super()._check_values(saved)
        labels = saved.get("labels")
        readable = isinstance(labels, Tensor) and has_values(labels)
        if readable and ((saved["labels"] < 0) | (saved["labels"] >= MAX_LABELS)).any():
            raise self._mismatch("holds labels that are negative or too large")


def _batches(reader: Reader, cues: Tensor, known: Tensor | None) -> list[tuple[Tensor, Any]]:
    """Chunk the cues, to bound the memory of their scores for all labels."""
    parts = chunks(len(cues), max(reader.width, 1024))
    return [(cues[part], None if known is None else known[part]) for part in parts]
