import math
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.tensors import as_array
from ..couplings import Couplings, FastNeurons
from ..hints import ArrayLike
from ..potentials import Inhibition
from .annealing import anneal, as_couplings, off_diagonal, schedule
from .convex import descend
from .exchanges import Problem, descend_locally
from .program import Program
from .scale import largest
from .solution import Solution, best_of

PENALTIES = (0.25, 1, 4, 16, 64, 256, 4096, 65536)
POLISHED_PER_STAGE = 16
SINGLE_ROUNDING, DOUBLE_ROUNDING = 1e-7, 1e-13


class Energy:
    """The objective `½ xᵀQx + cᵀx`, to which `equal` and `at_most` add linear constraints.

    Equalities become quadratic penalties, and inequalities `FastNeurons`. Their weights and the
    annealing schedule follow from the problem's scale, so its units do not matter.

    Args:
        quadratic: Q, `(N, N)`, or None.
        linear: c, `(N,)`, or None.

    Examples:
        >>> cheapest_two = hop.optimize.Energy(linear=[3, 1, 4, 2]).equal([1, 1, 1, 1], 2)
        >>> cheapest_two.anneal()
        Solution(solution=tensor([0., 1., 0., 1.]), objective=3.0, valid=True)
    """

    def __init__(self, quadratic: ArrayLike | None = None, linear: ArrayLike | None = None) -> None:
        if quadratic is None and linear is None:
            raise ValueError("give quadratic, linear or both; zeros ask for any feasible point")
        self.quadratic: Tensor | None = None
        if quadratic is not None:
            matrix = check.doubles("quadratic", quadratic).detach()
            check.square("quadratic", matrix.shape)
            self.quadratic = (matrix + matrix.T) / 2
            linear = torch.zeros_like(matrix[0]) if linear is None else linear
        self.linear = check.doubles("linear", linear).detach()
        fits = self.quadratic is None or self.linear.shape == self.quadratic.shape[:1]
        if self.linear.ndim != 1 or len(self.linear) == 0 or not fits:
            raise ValueError(
                f"the linear costs must have shape (N,), one for each variable; got "
                f"{tuple(self.linear.shape)}"
            )
        if self.quadratic is not None:
            self.linear = self.linear.to(self.quadratic.device)
        self.rows = self.linear.new_zeros(0, len(self.linear))
        self.lower = self.upper = self.rounding = self.linear.new_zeros(0)

    def equal(self, matrix: ArrayLike, values: ArrayLike) -> "Energy":
        """A new energy that also demands `matrix @ x == values`, for `(K, N)` or one row."""
        rows, limits, rounding = self._checked(matrix, values)
        return self._with(rows, limits, limits, rounding)

    def at_most(self, matrix: ArrayLike, values: ArrayLike) -> "Energy":
        """A new energy that also demands `matrix @ x <= values`."""
        rows, limits, rounding = self._checked(matrix, values)
        return self._with(rows, torch.full_like(limits, -math.inf), limits, rounding)

    def objective(self, x: ArrayLike) -> Tensor:
        """From `(..., N)` to `(...)`, without penalties."""
        x = self._point(x)
        return x @ self.linear + (
            0 if self.quadratic is None else (x @ self.quadratic * x).sum(-1) / 2
        )

    def is_feasible(self, x: ArrayLike) -> Tensor:
        """Whether all constraints hold: `(..., N)` to `(...)`.

        Integers are compared exactly, and other numbers up to the rounding that they came with.
        """
        x = self._point(x)
        whole = (x == x.round()).all(-1, keepdim=True)
        sums, sizes = x @ self.rows.T, x.abs() @ self.rows.abs().T
        rounding = torch.where(whole, self.rounding, SINGLE_ROUNDING) * sizes
        return ((sums >= self.lower - rounding) & (sums <= self.upper + rounding)).all(-1)

    def anneal(
        self,
        *,
        restarts: int = 64,
        sweeps: int = 200,
        polish: bool = True,
        generator: torch.Generator | None = None,
    ) -> Solution:
        """Minimise over `x ∈ {0, 1}ᴺ`.

        Strong penalties freeze a run early, so they start weak and grow until most restarts are
        feasible. With `polish`, a local descent by flips and swaps then repairs and improves the
        best results, and two greedy starts: all zeros and all ones. That part is no network. The
        other arguments are those of `ising`.
        """
        sweeps, found = check.integer("sweeps", sweeps, 1), []
        check.dense_size(len(self.linear), "Use qubo, which takes sparse matrices.")
        costs = self._costs()
        for penalty in PENALTIES:
            couplings, bias, temperatures = self._binary_network(costs, penalty, sweeps)
            found.append(anneal(couplings, bias, (0, 1), temperatures, restarts, generator))
            if self.is_feasible(found[-1]).float().mean() > 0.5:
                break
        states = torch.cat([*found, self._polished(found)] if polish else found)
        return best_of(states, self.objective(states), self.is_feasible(states))

    def descend(self, bounds: Any = (None, None), *, max_steps: int = 100_000) -> Solution:
        """Minimise over real x, in double precision. Q must be positive semidefinite.

        Args:
            bounds: `(low, high)` for all variables, or one pair for each. None is no bound.
            max_steps: The most updates to take before giving up.
        """
        if self.quadratic is not None:
            spectrum = torch.linalg.eigvalsh(self.quadratic)
            if spectrum[0] < -1e-6 * spectrum.abs().max():
                raise ValueError(
                    f"quadratic has the eigenvalue {spectrum[0]:.3g}, so the energy is not convex; "
                    "use anneal(), or a HopfieldNetwork of graded neurons for a local minimum"
                )
        low, high = self._bounds(bounds)
        program = Program(
            self.quadratic,
            self.linear,
            self.rows,
            self.lower,
            self.upper,
            low,
            high,
            0 * self.linear,
        )
        x, _, optimal = descend(program, check.integer("max_steps", max_steps, 1))
        x = x.clamp(low, high) if optimal else x
        return Solution(x, float(self.objective(x)), optimal)

    def _polished(self, stages: list[Tensor]) -> Tensor:
        quadratic, linear = self.quadratic, self.linear
        if quadratic is not None:
            quadratic, linear = (
                quadratic.clone().fill_diagonal_(0),
                linear + quadratic.diagonal() / 2,
            )
        # Stay within half of the tolerance of `is_feasible`, so that it accepts a solution on a
        # limit.
        slack = self.rounding * self.upper.abs() / 2
        parts = linear, self.rows, self.lower - slack, self.upper + slack
        problem = Problem(None if quadratic is None else as_array(quadratic), *map(as_array, parts))
        starts = [torch.zeros_like(stages[0][:1]), torch.ones_like(stages[0][:1])]
        for states in stages:
            ranks = self.objective(states).argsort().argsort()
            ranks = ranks + len(states) * ~self.is_feasible(states)
            starts.append(states[ranks.argsort()[:POLISHED_PER_STAGE].to(states.device)])
        ends = [
            descend_locally(problem, start)
            for start in np.unique(as_array(torch.cat(starts).double()), axis=0)
        ]
        return torch.as_tensor(np.stack(ends), device="cpu").to(stages[0])

    def _costs(self) -> Tensor:
        """M of about unit size, such that `xᵀMx` ranks feasible points as the objective does."""
        form = None if self.quadratic is None else self.quadratic / 2
        linear, exact = self.linear, self.lower.isfinite()
        if exact.any():
            # Remove what the equalities hold constant, such as an offset of all costs. It would
            # otherwise set the scale of the temperatures.
            inverse = torch.linalg.pinv(self.rows[exact])
            free = torch.eye(len(linear)).to(linear) - inverse @ self.rows[exact]
            if form is not None:
                form, linear = free @ form @ free, linear + 2 * form @ inverse @ self.upper[exact]
            linear = free @ linear
        costs = linear.diag() if form is None else linear.diag() + form
        given = max(largest(self.linear), 0 if self.quadratic is None else largest(self.quadratic))
        costs = costs * (costs.abs() > 1e-13 * given) if exact.any() else costs
        return costs / largest(2 * costs.abs().sum(1) - costs.diagonal().abs())

    def _binary_network(
        self, costs: Tensor, penalty: float, sweeps: int
    ) -> tuple[Couplings, Tensor, list[float]]:
        sizes = self.rows.abs().amax(1).clamp(min=1e-300)
        rows, limits, exact = self.rows / sizes[:, None], self.upper / sizes, self.lower.isfinite()
        # As x² = x, the diagonal of a form xᵀMx is its linear part.
        form = costs + penalty * (
            rows[exact].T @ rows[exact] - 2 * (limits[exact] @ rows[exact]).diag()
        )
        couplings = as_couplings(off_diagonal(-2 * form.cpu().to_sparse()), form.device)
        if not exact.all():
            walls = Inhibition(2 * penalty, limits[~exact].float())
            couplings = couplings + FastNeurons(rows[~exact].float(), walls)
        hot, cold = (
            schedule(
                (part.clone().fill_diagonal_(0) / 2).cpu().to_sparse(), part.sum(1).cpu() / 2, 10
            )
            for part in (costs + penalty * rows.T @ rows, costs if costs.any() else form)
        )
        temperatures = torch.logspace(
            math.log10(hot[0]), math.log10(min(cold[-1], hot[-1])), sweeps
        )
        return couplings, -form.diagonal(), temperatures.tolist()

    def _point(self, x: Any) -> Tensor:
        point = check.doubles("x", x).to(self.linear.device)
        check.ends_with("x", point, (len(self.linear),))
        return point

    def _checked(self, matrix: Any, values: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, their limits, and the relative rounding in each."""
        rows = check.doubles("the constraint matrix", matrix).detach().to(self.linear.device)
        limits = check.doubles("the right-hand side", values).detach().to(self.linear.device)
        rows = rows.reshape(0, len(self.linear)) if rows.numel() == 0 else torch.atleast_2d(rows)
        limits = limits.expand(len(rows)) if limits.ndim == 0 else limits
        if rows.shape != (limits.numel(), len(self.linear)):
            raise ValueError(
                f"constraints need a matrix (K, {len(self.linear)}) and a right-hand side (K,); "
                f"got {tuple(rows.shape)} and {tuple(limits.shape)}"
            )
        numbers = torch.cat([rows, limits.reshape(-1, 1)], 1)
        narrow = any(
            getattr(getattr(x, "dtype", None), "itemsize", 8) < 8 for x in (matrix, values)
        )
        rounding = rows.new_full((), SINGLE_ROUNDING if narrow else DOUBLE_ROUNDING)
        return rows, limits.flatten(), rounding * (numbers != numbers.round()).any(1)

    def _with(self, rows: Tensor, lower: Tensor, upper: Tensor, rounding: Tensor) -> "Energy":
        grown = copy(self)
        grown.rows = torch.cat([self.rows, rows])
        grown.lower, grown.upper = torch.cat([self.lower, lower]), torch.cat([self.upper, upper])
        grown.rounding = torch.cat([self.rounding, rounding])
        return grown

    def _bounds(self, bounds: Any) -> tuple[Tensor, Tensor]:
        pairs = bounds.tolist() if hasattr(bounds, "tolist") else bounds
        try:
            pairs = pairs if hasattr(pairs[0], "__len__") else [pairs]
            table = self.linear.new_tensor(
                [
                    (-math.inf if low is None else low, math.inf if high is None else high)
                    for low, high in pairs
                ]
            ).expand(len(self.linear), 2)
        except (TypeError, ValueError, IndexError, RuntimeError):
            raise ValueError(
                f"bounds must be one pair (low, high) or {len(self.linear)} of them, got {bounds!r}"
            ) from None
        low, high = table.T
        if not ((low < math.inf) & (high > -math.inf)).all():
            raise ValueError("bounds hold NaN, or an infinity on the wrong side; None is no bound")
        return low, high
