"""Field equations for couplings `n(x, y) Σ ξξᵀ` on a lattice of one to three dimensions.

The `kernel` is n, oriented as in `Local` and used as given; the theory has it sum to one. Its
dimensions say which trailing dimensions of a field are the lattice. A `boundary` is "periodic",
"open", or "odd": along the first axis `z(−x) = −z(x)` at the start and a mirror at the end, and
periodic along the others.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from ..hints import ArrayLike, FieldBoundary
from ..run import lattice
from ._numerics import at_least, integrate, like, safe_step, thermal_mean
from .flow import mean_response, sign_vectors

MAX_EIGENVALUE_SITES = 4096


def box_kernel(width: int, dims: int = 1) -> Tensor:
    """A uniform kernel of odd `width` that sums to one.

    Examples:
        >>> hop.theory.box_kernel(5)
        tensor([0.2000, 0.2000, 0.2000, 0.2000, 0.2000])
    """
    return _separable(torch.ones(check.integer("width", width, 1)), dims)


def gaussian_kernel(radius: float, dims: int = 1) -> Tensor:
    """A Gaussian kernel with `√⟨|x|²⟩ = radius` sites that sums to one.

    Examples:
        >>> hop.theory.gaussian_kernel(2.0, dims=2).shape
        torch.Size([13, 13])
    """
    spread = check.positive("radius", radius) / math.sqrt(check.integer("dims", dims, 1))
    offsets = torch.arange(-math.ceil(4 * spread), math.ceil(4 * spread) + 1)
    return _separable((-0.5 * (offsets / spread) ** 2).exp(), dims)


def field_flow(
    z0: ArrayLike,
    times: ArrayLike,
    *,
    kernel: ArrayLike,
    temperature: float | Tensor,
    patterns: ArrayLike | None = None,
    boundary: FieldBoundary = "periodic",
    dt: float | None = None,
) -> Tensor:
    """Solve the scalar equation `∂z/∂t = −z + tanh(∫ n̂(x, y) z(y) dy / T)`.

    Args:
        z0: The field at time zero, `(..., *lattice)`.
        times: Increasing times.
        kernel: n.
        temperature: T = 1/K, one number.
        patterns: ξ, `(p, *lattice)`, for `n̂ = n ξ(x)·ξ(y)`. None gives `n̂ = n`.
        boundary: "periodic", "open" or "odd".
        dt: As in `overlap_flow`.

    Returns:
        `(len(times), ..., *lattice)`.

    Examples:
        >>> box = hop.theory.box_kernel(3)
        >>> hop.theory.field_flow(torch.full((4,), 0.1), [30], kernel=box, temperature=0.5)
        tensor([[0.9575, 0.9575, 0.9575, 0.9575]])
    """
    start, heat = check.doubles("z0", z0), _one_temperature(temperature)
    medium = _Medium(start, kernel, patterns, boundary)
    step = safe_step(dt, medium.strength, heat)
    flow = integrate(lambda z: thermal_mean(medium.along(z), heat) - z, start, times, step)
    return like(flow, z0)


def local_overlap_flow(
    q0: ArrayLike,
    times: ArrayLike,
    *,
    kernel: ArrayLike,
    temperature: float | Tensor,
    patterns: ArrayLike | None = None,
    boundary: FieldBoundary = "periodic",
    dt: float | None = None,
) -> Tensor:
    """Solve the vector equation `∂q/∂t = −q + ξ(x) tanh(ξ(x)·∫ n(x, y) q(y) dy / T)`.

    `q0` is `(..., p, *lattice)`, and the result `(len(times), ..., p, *lattice)`. With `patterns`
    `(p, *lattice)` this is the form for smooth patterns. Without, it is that for random ones, in
    which ξ(x) is averaged over `{±1}ᵖ`. The other arguments are those of `field_flow`.

    Examples:
        >>> clue, box = torch.zeros(2, 12), hop.theory.box_kernel(5)
        >>> clue[0, :3] = 1
        >>> hop.theory.local_overlap_flow(clue, [30], kernel=box, temperature=0.5)[0, 0].min()
        tensor(0.9575)
    """
    start, heat = check.doubles("q0", q0), _one_temperature(temperature)
    medium = _Medium(start, kernel, patterns, boundary)
    axis, smooth = medium.pattern_axis, medium.patterns
    count = start.shape[axis] if start.ndim >= -axis else 0
    if count == 0 or (smooth is not None and len(smooth) != count):
        raise ValueError(
            f"q0 must have shape (..., p, *lattice), with one field for each pattern; got "
            f"{tuple(start.shape)}"
        )
    signs = sign_vectors(count, start)

    def velocity(q: Tensor) -> Tensor:
        fields = medium.spread(q)
        if smooth is not None:
            return smooth * thermal_mean((smooth * fields).sum(axis, keepdim=True), heat) - q
        return mean_response(fields.movedim(axis, -1), signs, heat).movedim(-1, axis) - q

    return like(integrate(velocity, start, times, safe_step(dt, medium.strength, heat)), q0)


def free_energy(
    z: ArrayLike,
    *,
    kernel: ArrayLike,
    temperature: float | Tensor,
    patterns: ArrayLike | None = None,
    boundary: FieldBoundary = "periodic",
) -> Tensor:
    """`F = −½ Σ n̂ z z + T Σ S(z)`, which `field_flow` descends: `(..., *lattice)` to `(...)`.

    `S = ½(1 + z) ln((1 + z)/2) + ½(1 − z) ln((1 − z)/2)`. The kernel must be symmetric.

    Examples:
        >>> hop.theory.free_energy(torch.ones(4), kernel=[1.0], temperature=0.5)
        tensor(-2.)
    """
    field = check.doubles("z", z)
    medium = _Medium(field, kernel, patterns, boundary)
    if not medium.symmetric:
        raise ValueError("the kernel is not symmetric, so there is no free energy; symmetrise it")
    if (field.abs() > 1 + 1e-6).any():
        raise ValueError(f"z must lie within ±1, but reaches {field.detach().abs().max():g}")
    shares = (torch.stack([1 + field, 1 - field]) / 2).clamp(min=1e-300)
    density = _one_temperature(temperature) * (shares * shares.log()).sum(0)
    total = (density - field * medium.along(field) / 2).flatten(medium.pattern_axis + 1).sum(-1)
    return like(total[None], z)[0]


def critical_temperature(
    kernel: ArrayLike,
    shape: int | Sequence[int] | None = None,
    *,
    patterns: ArrayLike | None = None,
    boundary: FieldBoundary = "periodic",
) -> Any:
    """The temperature below which z = 0 is unstable: the largest real part of an eigenvalue of n̂.

    Without `shape` or `patterns` the lattice is infinite. Unless it is periodic and has no
    patterns, it may have at most 4,096 sites.

    Examples:
        >>> hop.theory.critical_temperature([0.25, 0.5, 0.25])
        1.0
    """
    density = check.doubles("kernel", kernel)
    if patterns is not None and shape is None:
        shape = check.doubles("patterns", patterns).shape[1:]
    if shape is None and boundary != "periodic":
        raise ValueError(f"boundary={boundary!r} needs a finite lattice; pass its shape")
    fine = (1 << 20 // max(1, density.ndim),) * density.ndim
    lengths = fine if shape is None else check.shape(shape)
    lattice.check_kernel(density, lengths)
    if patterns is None and boundary == "periodic":
        return like(_spectrum(density, lengths).max(), kernel)
    sites = math.prod(lengths)
    if sites > MAX_EIGENVALUE_SITES:
        raise ValueError(
            f"shape {lengths} has {sites} sites; the limit is {MAX_EIGENVALUE_SITES}. Use a "
            "coarser lattice"
        )
    basis = torch.eye(sites, dtype=density.dtype, device=density.device).unflatten(1, lengths)
    medium = _Medium(basis, density, patterns, boundary)
    matrix = medium.along(basis).flatten(1)
    values = (
        torch.linalg.eigvalsh(matrix) if medium.symmetric else torch.linalg.eigvals(matrix).real
    )
    return like(values.max(), kernel)


def shortest_unstable_wavelength(
    temperature: ArrayLike, radius: ArrayLike = 1.0, dims: int = 3
) -> Any:
    """`Λ = 2πσ / √(2d ln(1/T))` for a Gaussian kernel of rms radius σ in d dimensions.

    Shorter waves around z = 0 decay. From T = 1 on all do, and Λ is infinite.

    Examples:
        >>> round(hop.theory.shortest_unstable_wavelength(0.5), 3)
        3.081
    """
    growth = (-at_least("temperature", temperature).log()).clamp(min=0).abs()
    wavenumber = (2 * check.integer("dims", dims, 1) * growth).sqrt()
    return like(2 * math.pi * at_least("radius", radius) / wavenumber, temperature, radius)


class _Medium:
    """The integral operators on the lattice of `field`."""

    def __init__(self, field: Tensor, kernel: Any, patterns: Any, boundary: str) -> None:
        self.kernel = check.doubles("kernel", kernel).to(field.device)
        shape = tuple(field.shape[-self.kernel.ndim :])
        lattice.check_kernel(self.kernel, shape)
        self.boundary = check.choice("boundary", boundary, ("periodic", "open", "odd"))
        self.pattern_axis, self.strength = -len(shape) - 1, self.kernel.abs().sum()
        self.patterns = None
        if patterns is not None:
            self.patterns = check.doubles("patterns", patterns).to(field.device)
            if self.patterns.shape[1:] != shape:
                raise ValueError(
                    f"patterns must have shape (p, *{shape}), got {tuple(self.patterns.shape)}"
                )
            self.strength = self.strength * self.patterns.square().sum(0).max()

    @property
    def symmetric(self) -> bool:
        flips = [list(range(self.kernel.ndim)), *([[0]] if self.boundary == "odd" else [])]
        return all(torch.allclose(self.kernel, self.kernel.flip(dims)) for dims in flips)

    def spread(self, field: Tensor) -> Tensor:
        """`∫ n(x, y) f(y) dy`."""
        return lattice.correlate(field, self.kernel, self.boundary)

    def along(self, field: Tensor) -> Tensor:
        """`∫ n̂(x, y) z(y) dy`."""
        if self.patterns is None:
            return self.spread(field)
        sources = self.patterns * field.unsqueeze(self.pattern_axis)
        return (self.patterns * self.spread(sources)).sum(self.pattern_axis)


def _one_temperature(temperature: float | Tensor) -> Tensor:
    heat = at_least("temperature", temperature)
    if heat.numel() != 1:
        raise ValueError(f"temperature must be one number, got shape {tuple(heat.shape)}")
    return heat.reshape(())


def _separable(profile: Tensor, dims: int) -> Tensor:
    lattice.check_kernel(profile, (1,))
    if check.integer("dims", dims, 1) > 3:
        raise ValueError(f"a lattice has one to three dimensions, got dims={dims}")
    kernel = reduce(lambda outer, inner: outer[..., None] * inner, [profile] * dims)
    return kernel / kernel.sum()


def _spectrum(kernel: Tensor, lengths: tuple[int, ...]) -> Tensor:
    """The growth factor of every wave on a periodic lattice."""
    for dim, (width, length) in enumerate(zip(kernel.shape, lengths, strict=True)):
        places = (torch.arange(width, device=kernel.device) - width // 2) % length
        wrapped = kernel.new_zeros(*kernel.shape[:dim], length, *kernel.shape[dim + 1 :])
        kernel = wrapped.index_add(dim, places, kernel)
    return torch.fft.rfftn(kernel).real
