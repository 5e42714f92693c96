"""The types of arguments, for programs that are type-checked.

Examples:
    >>> def build(rule: hop.hints.Rule, patterns: hop.hints.ArrayLike) -> hop.AssociativeMemory:
    ...     return hop.AssociativeMemory(4, rule).store(patterns)
    >>> len(build("storkey", [1, -1, 1, 1]))
    1
"""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike as _ForNumpy
from torch import Tensor


class _Image(Protocol):
    @property
    def __array_interface__(self) -> Any: ...


class _SparseMatrix(Protocol):
    def toarray(self) -> Any: ...


ArrayLike: TypeAlias = Tensor | _ForNumpy | Sequence["ArrayLike"] | _Image | _SparseMatrix
"""A tensor, a number, an array, a nested list, a data frame, an image or a sparse matrix."""

TensorOrNone: TypeAlias = Tensor | Any
"""A field of a result that is None unless the call asks for it, and so needs no test."""

Activation = Literal["tanh", "sigmoid", "relu", "hardtanh", "identity"]
Backend = Literal["auto", "torch", "numba", "triton"]
AttentionBackend = Literal["auto", "torch", "fla"]
Boundary = Literal["periodic", "open"]
CouplingsName = Literal["transformation", "hebbian", "nonsymmetric"]
FieldBoundary = Literal["periodic", "open", "odd"]
Form = Literal["potential", "rate"]
Gradient = Literal["auto", "unrolled", "implicit", "straight-through", "stepwise"]
GroupName = Literal["shifts", "dihedral", "shifts+dihedral"]
Method = Literal["euler", "rk4"]
Order = Literal["random", "sequential", "poisson"]
Rule = Literal[
    "hebb",
    "storkey",
    "projection",
    "perceptron",
    "mpf",
    "multilevel",
    "clipped",
    "covariance",
    "daydreaming",
]
Separation = Literal["softmax", "sparsemax", "entmax15"]
Similarity = Literal["dot", "cosine", "euclidean"]
TieRule = Literal["keep", "high", "low", "random"]
WritingRule = Literal["hebb", "delta", "projection"]
