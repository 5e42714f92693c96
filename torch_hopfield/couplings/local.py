import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Device
from .._support.representation import format_arguments
from .._support.tensors import integer_bound_of
from .._support.tracing import has_values
from ..hints import ArrayLike, Boundary
from ..run import lattice
from ..run.terms import FunctionTerm, SparseTerm, Term
from .base import Couplings
from .symmetry import Symmetrizable

MAX_LINKS = 1 << 28


class Local(Symmetrizable):
    """Short-range couplings on a lattice: `W_xy = kernel[centre + y − x] Σ_μ ξ_x^μ ξ_y^μ`.

    The field is a convolution, oriented as in `torch.nn.Conv2d`. The kernel is used as given, so
    normalise it to sum 1 for the theory's connection density. Its centre is the self-coupling.

    Args:
        kernel: One dimension of odd length for each of `shape`.
        shape: The lattice, in one to three dimensions. States are flat, `(..., prod(shape))`.
        patterns: ξ, `(p, *shape)` or `(p, N)`. None leaves out the sum over patterns.
        boundary: "periodic", or "open" for no neurons beyond the edge.
        trainable: Train the kernel. Pass `patterns` as an `nn.Parameter` to train them too.
        symmetric: As in `Dense`; here it means `kernel[centre + d] = kernel[centre − d]`.
        self_coupling: As in `Dense`, for the kernel's centre.

    Examples:
        >>> hop.Local([1, 0, 1], (4,), boundary="open").field(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([2., 4., 6., 3.])
    """

    kernel: Tensor
    patterns: Tensor | None
    _mirrored_name = "kernel"

    def __init__(
        self,
        kernel: ArrayLike,
        shape: int | Sequence[int],
        patterns: ArrayLike | None = None,
        *,
        boundary: Boundary = "periodic",
        trainable: bool = False,
        symmetric: bool | None = None,
        self_coupling: bool | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        device = check.device_for(patterns if isinstance(patterns, Tensor) else kernel, device)
        kernel, shape = check.data("kernel", kernel, dtype), check.shape(shape)
        lattice.check_kernel(kernel, shape)
        super().__init__(math.prod(shape))
        self.shape = shape
        self.boundary = check.choice("boundary", boundary, ("periodic", "open"))
        self._hop_register_mirrored(kernel, trainable, symmetric, self_coupling, device)
        if patterns is None:
            self.register_buffer("patterns", None)
            return
        patterns = check.data(
            "patterns", check.booleans_as_levels("patterns", patterns, (-1, 1)), dtype
        )
        if patterns.shape[1:] not in (shape, (self.size,)):
            raise ValueError(
                f"patterns must have shape (p, *{shape}) or (p, {self.size}), "
                f"got {tuple(patterns.shape)}"
            )
        self._hop_register_tensor("patterns", patterns, device=device)

    def reset_parameters(self) -> None:
        """Draw a trained kernel and trained patterns anew. Fixed data stays."""
        if self.patterns is not None and self._hop_is_trained("patterns"):
            nn.init.normal_(self.patterns, std=0.5)
        super().reset_parameters()

    def extra_repr(self) -> str:
        count = None if self.patterns is None else len(self.patterns)
        sizes = {"shape": self.shape, "kernel": tuple(self.kernel.shape), "patterns": count}
        return format_arguments(self, **sizes | self._hop_shown() | {"size": None})

    def _hop_initial_std(self) -> float:
        return self.kernel.numel() ** -0.5 / 4

    def _mirror(self, value: Tensor) -> Tensor:
        return value.flip(list(range(value.ndim)))

    def _diagonal(self, value: Tensor) -> Tensor:
        entries = torch.arange(value.numel(), device=value.device)
        return (entries == value.numel() // 2).reshape(value.shape)

    def _detect_symmetry(self) -> bool:
        return super()._detect_symmetry() or Couplings._detect_symmetry(self)

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        kernel = self._effective(dtype)
        patterns = (
            None if self.patterns is None else self._hop_read("patterns").to(dtype).flatten(1)
        )

        def convolve(state: Tensor) -> Tensor:
            sources = state[:, None] if patterns is None else state[:, None] * patterns
            sums = lattice.correlate(sources.unflatten(-1, self.shape), kernel, self.boundary)
            return (sums.flatten(2) if patterns is None else sums.flatten(2) * patterns).sum(1)

        def measure() -> float:
            overlap = 1.0 if patterns is None else len(patterns) * integer_bound_of(patterns) ** 2
            return integer_bound_of(kernel) * kernel.numel() * max(1.0, overlap)

        entries = self.size * kernel.numel()
        return [FunctionTerm(convolve, lambda: self._links(kernel, patterns), entries, measure)]

    def _links(self, kernel: Tensor, patterns: Tensor | None) -> SparseTerm:
        offsets = list(itertools.product(*map(range, kernel.shape)))
        if has_values(kernel) and not kernel.requires_grad:
            offsets = [tuple(offset) for offset in kernel.nonzero().tolist()] or offsets[:1]
        if self.size * len(offsets) > MAX_LINKS:
            raise ValueError(
                f"asynchronous updates list every connection, here {self.size * len(offsets)}; "
                f"the limit is {MAX_LINKS}. Use Synchronous or Continuous, or a smaller kernel"
            )
        # Number the sites from 1, so that 0 can mark the padding beyond an open boundary.
        sites = torch.arange(1, self.size + 1, device=kernel.device).reshape(self.shape)
        windows = lattice.pad(sites, kernel.shape, self.boundary)
        for dim, length in enumerate(self.shape):
            windows = windows.unfold(dim, length, 1)
        chosen = tuple(sites.new_tensor(offsets).T)
        sources = windows[chosen].flatten(1).T.contiguous()
        values, columns = kernel[chosen] * (sources > 0), (sources - 1).clamp(min=0)
        if patterns is not None:
            values = values * sum(pattern[:, None] * pattern[columns] for pattern in patterns)
        rows = (sites.reshape(-1, 1) - 1).expand_as(columns)
        return SparseTerm(rows.flatten(), columns.flatten(), values.flatten())
