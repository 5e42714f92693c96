import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Device
from .._support.representation import format_arguments
from .._support.tensors import integer_bound_of
from ..hints import ArrayLike, Boundary
from ..run import lattice
from ..run.convolution import ConvolutionTerm, mirrored
from ..run.terms import FunctionTerm, SparseTerm, Term
from .base import Couplings, Structured
from .norm import capped_kernel
from .symmetry import Symmetrizable


class Local(Symmetrizable):
    """Short-range couplings on a lattice: `W_xy = kernel[centre + y − x] Σ_μ ξ_x^μ ξ_y^μ`.

    The field is a convolution, oriented as in `torch.nn.Conv2d`. The kernel is used as given, so
    normalise it to sum 1 for the theory's connection density. Its centre is the self-coupling.

    Args:
        kernel: One dimension of odd length for each of `shape`. With channels it is
            `(C, C, *window)`, as in `torch.nn.Conv2d`.
        shape: The lattice, in one to three dimensions, or `(C, *lattice)`. States are flat, `(...,
            prod(shape))`.
        patterns: ξ, `(p, *shape)` or `(p, N)`. None leaves out the sum over patterns.
        boundary: "periodic", or "open" for no neurons beyond the edge.
        trainable: Train the kernel. Pass `patterns` as an `nn.Parameter` to train them too.
        symmetric: As in `Dense`; here it means `kernel[centre + d] = kernel[centre − d]`, with
            the two channels exchanged.
        self_coupling: As in `Dense`, for the kernel's centre from each channel to itself.
        max_norm: As in `Dense`. The bound holds for a lattice of any size, and takes no `patterns`.

    Examples:
        >>> hop.Local([1, 0, 1], (4,), boundary="open").field(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([2., 4., 6., 3.])
    """

    kernel: Tensor
    patterns: Tensor | None
    _mirrored_name = "kernel"
    _hop_has_channels = False
    _hop_max_norm: float | None = None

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
        max_norm: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        device = check.device_for(patterns if isinstance(patterns, Tensor) else kernel, device)
        kernel, shape = check.data("kernel", kernel, dtype), check.shape(shape)
        has_channels = kernel.ndim == len(shape) + 1 > 2
        if has_channels and kernel.shape[:2] != (shape[0], shape[0]):
            raise ValueError(
                f"shape {shape} has {shape[0]} channels, so kernel must have shape "
                f"({shape[0]}, {shape[0]}, *window); got {tuple(kernel.shape)}"
            )
        lattice.check_kernel(*((kernel[0, 0], shape[1:]) if has_channels else (kernel, shape)))
        super().__init__(math.prod(shape))
        self.shape, self._hop_has_channels = shape, has_channels
        if max_norm is not None:
            if patterns is not None:
                raise ValueError("max_norm bounds the kernel alone; leave out it or the patterns")
            self._hop_max_norm = check.positive("max_norm", max_norm)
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
        sizes: dict[str, Any] = {
            "shape": self.shape,
            "kernel": tuple(self.kernel.shape),
            "patterns": count,
        }
        sizes["max_norm"] = self._hop_max_norm
        return format_arguments(self, **sizes | self._hop_shown() | {"size": None})

    def _hop_initial_std(self) -> float:
        inputs = self.kernel.numel() // (self.shape[0] if self._hop_has_channels else 1)
        return (self._hop_max_norm or 1) * inputs**-0.5 / 4

    def _mirror(self, value: Tensor) -> Tensor:
        return mirrored(value) if self._hop_has_channels else value.flip(list(range(value.ndim)))

    def _diagonal(self, value: Tensor) -> Tensor:
        window = value.shape[2:] if self._hop_has_channels else value.shape
        entries = torch.arange(math.prod(window), device=value.device)
        centre = (entries == math.prod(window) // 2).reshape(window)
        if not self._hop_has_channels:
            return centre
        same = torch.eye(self.shape[0], dtype=torch.bool, device=value.device)
        return same.reshape(*same.shape, *[1] * len(window)) & centre

    def _detect_symmetry(self) -> bool:
        return super()._detect_symmetry() or Couplings._detect_symmetry(self)

    def _hop_kernel(self, dtype: torch.dtype) -> Tensor:
        """The kernel as it acts."""
        kernel, limit = self._effective(dtype), self._hop_max_norm
        if limit is None:
            return kernel
        if self._hop_has_channels:
            return capped_kernel(kernel, limit)
        return capped_kernel(kernel[None, None], limit)[0, 0]

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        kernel = self._hop_kernel(dtype)
        patterns = (
            None if self.patterns is None else self._hop_read("patterns").to(dtype).flatten(1)
        )
        if self._hop_has_channels:
            term = ConvolutionTerm(kernel, self.shape[1:], self.boundary)
            return [term if patterns is None else term.weighted(patterns, patterns)]

        def convolve(state: Tensor) -> Tensor:
            sources = state[:, None] if patterns is None else state[:, None] * patterns
            sums = lattice.correlate(sources.unflatten(-1, self.shape), kernel, self.boundary)
            return (sums.flatten(2) if patterns is None else sums.flatten(2) * patterns).sum(1)

        def measure() -> float:
            overlap = 1.0 if patterns is None else len(patterns) * integer_bound_of(patterns) ** 2
            return integer_bound_of(kernel) * kernel.numel() * max(1.0, overlap)

        def sparsity() -> tuple[Any, list[Tensor]]:
            factors = [] if patterns is None else [patterns.detach()]
            return (self.shape, self.boundary), [kernel != 0, *factors]

        entries = self.size * kernel.numel()
        function = FunctionTerm(convolve, lambda: self._links(kernel, patterns), entries, measure)
        function.find_sparsity = sparsity
        return [function]

    def _links(self, kernel: Tensor, patterns: Tensor | None) -> SparseTerm:
        factors = None if patterns is None else (patterns, patterns)
        return SparseTerm(*lattice.links(kernel[None, None], self.shape, self.boundary, factors))


class OnLattice(Structured):
    """The kernel of `Local` couplings with channels, for states `(*shape, C)` of any `shape`."""

    def __init__(self, couplings: Local, shape: Sequence[int]) -> None:
        super().__init__()
        # Under a compiler these lengths may be symbols, which a check would turn into numbers.
        self.couplings, self.shape = couplings, tuple(shape)
        self.size = math.prod([couplings.shape[0], *shape])

    def _hop_operands(self) -> list[Couplings]:
        return [self.couplings]

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        kernel = self.couplings._hop_kernel(dtype)
        return [ConvolutionTerm(kernel, self.shape, self.couplings.boundary, channels_last=True)]
