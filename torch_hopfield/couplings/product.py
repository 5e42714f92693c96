import torch

from .._support import checks as check
from .._support.tracing import is_tracing
from ..run.products import ProductTerm
from ..run.terms import Lags, Term
from .base import Couplings, Structured
from .batch import common_batch


class Product(Structured):
    """`outer @ inner`: the field of `inner`, and then that of `outer`. No matrix is formed.

    Examples:
        >>> shifted = hop.Transformation.shift(2, 1) @ hop.Dense([[1.0, 2.0], [3.0, 4.0]])
        >>> shifted.dense()
        tensor([[3., 4.],
                [1., 2.]])
    """

    def __init__(self, outer: Couplings, inner: Couplings) -> None:
        if outer.size != inner.size:
            raise ValueError(
                f"couplings of {outer.size} and {inner.size} neurons cannot be composed; build "
                "both for one shape"
            )
        if len(devices := {check.placement(part)[0] for part in (outer, inner)} - {None}) > 1:
            raise ValueError(f"couplings on {devices} cannot be composed; move them with .to()")
        common_batch("the factors", outer._hop_batch(), inner._hop_batch())
        super().__init__(outer.size)
        self.outer, self.inner = outer, inner

    @property
    def linear(self) -> bool:
        return super().linear and self.outer.linear and self.inner.linear

    @property
    def opaque(self) -> bool:
        return self._hop_overrides("field") or self.outer.opaque or self.inner.opaque

    def _detect_symmetry(self) -> bool:
        return self.linear and super()._detect_symmetry()

    def _hop_is_built_directed(self) -> bool:
        return True

    def _hop_operands(self) -> list[Couplings]:
        return [self.outer, self.inner]

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        outer, inner = _by_lags(self.outer.terms(dtype)), _by_lags(self.inner.terms(dtype))
        # A run delays or filters the state itself, which is the same only for a linear field.
        if (any(outer) and not self.inner.linear) or (len(inner) > 1 and not self.outer.linear):
            raise ValueError(
                "a delay or a filter cannot pass through a factor that is not linear; call "
                ".delayed() or .filtered() on the whole product"
            )
        module = self if self.opaque else None
        # The matrix that trial states find is kept for the module, so it must have one term.
        probed = module is not None and len(outer) == len(inner) == 1 and not is_tracing()
        marks = {"module": module, "may_be_linear": probed and not self._hop_batch()}
        return [
            ProductTerm(second, first, self.size)._with(lags=(*early, *late), **marks)
            for late, second in outer.items()
            for early, first in inner.items()
        ]


def _by_lags(terms: list[Term]) -> dict[Lags, list[Term]]:
    groups: dict[Lags, list[Term]] = {}
    for term in terms:
        groups.setdefault(term.lags, []).append(term._with(lags=()))
    return groups


Couplings._hop_algebra["Product"] = Product
