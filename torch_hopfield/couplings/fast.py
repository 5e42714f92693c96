from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.precision import matmul
from .._support.registration import Device
from .._support.representation import format_arguments
from ..hints import ArrayLike
from ..potentials import Builtin, Elementwise, Potential
from ..run.hidden import Form, HiddenTerm
from ..run.terms import Term
from .base import Structured


class FastNeurons(Structured):
    """Hidden units that answer at once: the field is `Aᵀ F′(AV)` and the energy `−Σ F(AV)`.

    Two-level neurons compare the energies of their two levels instead of following the slope, so
    the energy never rises for them either. This is the one nonlinear term: it has no `dense()`.

    Args:
        weight: A, `(K, N)`.
        potential: F, as a differentiable function of a tensor, or one of `hop.potentials`.
        tau: A time constant for the units' inputs u, `τ du/dt = AV − u` from `u = 0`. The term is
            then `.filtered(tau)`, and has no energy. None answers at once.
        trainable: Train A.

    Examples:
        >>> cap = hop.FastNeurons(torch.ones(1, 2), hop.potentials.Inhibition(threshold=1.0))
        >>> cap.field(torch.tensor([2.0, 1.0]))
        tensor([-2., -2.])
    """

    weight: Tensor
    tau: float | None = None

    def __init__(
        self,
        weight: ArrayLike,
        potential: Callable[[Tensor], Tensor],
        *,
        tau: float | None = None,
        trainable: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        device, weight = (
            check.device_for(weight, device),
            check.matrix("weight", weight, "(K, N)", dtype),
        )
        if not callable(potential) or isinstance(potential, type):
            raise TypeError(
                "potential must be a function such as lambda u: u**3, or an object such as "
                f"hop.potentials.Power(3); got {potential!r}"
            )
        super().__init__(weight.shape[1])
        self._hop_register_tensor("weight", weight, trainable, device)
        self.potential = potential if isinstance(potential, Potential) else Elementwise(potential)
        self.tau = None if tau is None else check.positive("tau", tau)
        self._hop_place(device, dtype)

    def reset_parameters(self) -> None:
        """Draw a trained A anew. Fixed data stays."""
        if self._hop_is_trained("weight"):
            nn.init.normal_(self.weight, std=self.size**-0.5 / 4)
        super().reset_parameters()

    @property
    def linear(self) -> bool:
        return False

    @property
    def opaque(self) -> bool:
        return self._hop_overrides("field") or self._hop_form() is None

    @property
    def instant(self) -> bool:
        return self.tau is None

    def energy(self, state: Tensor) -> Tensor:
        self._hop_require_instant()
        flat = self._flat(state)
        inputs = matmul(flat, self._hop_read("weight").to(flat.dtype).T)
        return -self.potential(inputs).reshape(state.shape[:-1])

    def extra_repr(self) -> str:
        trainable = self._hop_is_trained("weight")
        return format_arguments(self, size=self.size, units=len(self.weight), trainable=trainable)

    def _detect_symmetry(self) -> bool:
        return True

    def _hop_form(self) -> Form | None:
        potential = self.potential
        return (
            potential.form if isinstance(potential, Builtin) and potential._hop_is_plain() else None
        )

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        weight, potential = self._hop_read("weight").to(dtype), self.potential
        term = HiddenTerm(weight, potential, potential.derivative, self._hop_form())
        term.module = self if term.form is None else None
        return [term if self.tau is None else term.lagging("filtered", self.tau)]
