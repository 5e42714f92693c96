"""Symmetry and a zero diagonal as constraints that no optimiser step can break."""

from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.representation import format_arguments
from .._support.tensors import full_tensor, is_sharded
from .._support.tracing import has_values, is_tracing
from .._support.trials import trial
from ..errors import warn
from .base import Structured
from .comparison import nearly_equal

# The entries of the buffer `constraints`. Anything else, such as fresh memory, means "not known".
FREE, KEPT = 1, 2
# The symmetry of a larger fixed tensor is looked at only once a gradient needs to know it.
MAX_NOTED_ENTRIES = 1 << 20


class Symmetrizable(Structured):
    """Couplings that are symmetric when one of their tensors equals its mirror image.

    A trained tensor enters the field through `_effective`, which averages it with its image and
    blanks its diagonal, if it was built that way. Its gradient then has the same form. Some
    optimisers still give the tensor a part that never acts, so a checkpoint has to say which
    constraints held: that is the buffer `constraints`. On the meta device there are no values to
    detect a constraint in; it is then None, and that buffer decides.
    """

    constraints: Tensor
    _mirrored_name: str
    _hop_index_names: tuple[str, ...] = ("constraints",)
    # How many consecutive neurons count as one for the diagonal.
    _hop_site_size = 1
    _keeps_symmetry: bool | None = False
    _keeps_zero_diagonal: bool | None = False
    # Whether a fixed tensor was symmetric when it was given or loaded, or None if not yet checked.
    _hop_given_symmetric: bool | None = None
    # Whether the symmetry was detected in zeros, which say nothing, and no warning has said so yet.
    _hop_blank_start = False
    _hop_tried_parametrizations = 0

    def reset_parameters(self) -> None:
        """Draw a trained tensor anew, with weak couplings. Fixed data stays."""
        if "constraints" not in self._buffers:
            return
        with torch.no_grad():
            self.constraints.copy_(self._hop_codes())
            value = getattr(self, self._mirrored_name).normal_(std=self._hop_initial_std())
            if not is_sharded(value):
                value.copy_(self._constrained(value))

    def extra_repr(self) -> str:
        return format_arguments(self, **self._hop_shown())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        name = self._mirrored_name
        if "constraints" not in self._buffers and self._hop_is_trained(name):  # format 1 had none
            self._hop_register_tensor(
                "constraints", self._hop_codes(), device=getattr(self, name).device
            )

    def _hop_shown(self) -> dict[str, Any]:
        trainable = any(isinstance(own, nn.Parameter) for own in check.tensors_of(self))
        zero_diagonal = {"self_coupling": False} if self._keeps_zero_diagonal else {}
        return {
            "size": self.size,
            **({"batch_shape": self._hop_declared_batch} if self._hop_declared_batch else {}),
            **({"site_size": self._hop_site_size} if self._hop_site_size > 1 else {}),
            "trainable": trainable,
            "symmetric": self._declared_symmetric,
        } | zero_diagonal

    def _hop_initial_std(self) -> float:
        """The standard deviation of fresh entries."""
        raise NotImplementedError

    def _mirror(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _diagonal(self, value: Tensor) -> Tensor:
        """A mask of the entries that couple a neuron to itself."""
        return torch.zeros_like(value, dtype=torch.bool)

    def _hop_equal(self, first: Tensor, second: Tensor) -> bool:
        return nearly_equal(first, second, first.ndim - 2 if self._hop_declared_batch else 0)

    def _hop_is_symmetric(self, value: Tensor) -> bool:
        return self._hop_equal(value, self._mirror(value))

    def _hop_register_mirrored(
        self,
        value: Tensor,
        trainable: bool,
        symmetric: bool | None,
        self_coupling: bool | None,
        device: torch.device,
    ) -> None:
        name = self._mirrored_name
        if symmetric not in (None, True, False):
            raise TypeError(f"symmetric must be True, False or None, got {symmetric!r}")
        trained = trainable or isinstance(value, nn.Parameter)
        if symmetric and not trained and not self._hop_is_symmetric(value):
            raise ValueError(
                f"symmetric=True, but {name} is not symmetric; symmetrise it, e.g. (w + w.T) / 2, "
                "or leave symmetric=None"
            )
        self._declared_symmetric = symmetric
        self._keeps_symmetry = symmetric if trained else bool(symmetric)
        self._keeps_zero_diagonal = (
            None if trained and self_coupling is None else self_coupling is False
        )
        if trained and has_values(value):
            self._hop_decide(*self._hop_detect_constraints(value))
            if symmetric is None and self._keeps_symmetry and self.size > 1:
                self._hop_blank_start = not value.detach().any()
        if not isinstance(value, nn.Parameter):
            value = self._hop_constrain(value, self._keeps_symmetry, self._keeps_zero_diagonal)
        self._hop_register_tensor(name, value, trainable, device)
        if trained:
            self._hop_register_tensor("constraints", self._hop_codes(), device=device)
        elif has_values(value) and value.numel() <= MAX_NOTED_ENTRIES:
            self._hop_given_symmetric = self._hop_is_symmetric(value)

    def _hop_is_built_directed(self) -> bool:
        if getattr(self, self._mirrored_name) is None:
            return False
        if "constraints" in self._buffers:
            return self._keeps_symmetry is False
        if self._hop_given_symmetric is None and has_values(getattr(self, self._mirrored_name)):
            self._hop_given_symmetric = self._detect_symmetry()
        return self._hop_given_symmetric is False

    def _hop_hides_direction(self) -> bool:
        """Whether only the values, which a graph lacks, can tell if the tensor is symmetric."""
        fixed = "constraints" not in self._buffers and self._declared_symmetric is None
        return fixed and self._hop_given_symmetric is None

    def _hop_detect_constraints(self, value: Tensor) -> tuple[bool, bool]:
        symmetric, zero_diagonal = self._keeps_symmetry, self._keeps_zero_diagonal
        return (
            self._hop_is_symmetric(value) if symmetric is None else symmetric,
            not (value.detach() * self._diagonal(value)).any()
            if zero_diagonal is None
            else zero_diagonal,
        )

    def _hop_decide(self, symmetric: bool, zero_diagonal: bool) -> None:
        if self._keeps_symmetry is None:
            self._declared_symmetric = self._keeps_symmetry = symmetric
        if self._keeps_zero_diagonal is None:
            self._keeps_zero_diagonal = zero_diagonal

    def _hop_codes(self) -> Tensor:
        kept = self._keeps_symmetry, self._keeps_zero_diagonal
        return torch.tensor([0 if k is None else KEPT if k else FREE for k in kept], device="cpu")

    def _hop_has_blank_start(self) -> bool:
        return self._hop_blank_start

    def _hop_warn_of_blank_start(self, occasion: str) -> None:
        if self._hop_blank_start:
            warn(
                f"these {type(self).__name__} couplings started blank, so they count as symmetric "
                f"and stay so in training, but they are used {occasion}, where direction matters. "
                "Pass symmetric=False (and self_coupling=True to train the diagonal), or "
                "symmetric=True to keep the symmetry without this warning"
            )
            if not torch.compiler.is_dynamo_compiling():
                self._hop_blank_start = False

    @torch.no_grad()
    def _hop_try_parametrizations(self) -> None:
        """Warn if they turn a symmetric tensor into one that is not."""
        chain = getattr(self.parametrizations, self._mirrored_name, None)
        if chain is None or not chain.is_tensor or len(chain) == self._hop_tried_parametrizations:
            return
        original = full_tensor(chain.original)
        with trial(chain):
            if not has_values(original) or chain().shape != original.shape:
                return
        self._hop_tried_parametrizations = len(chain)
        value = torch.arange(original.numel(), device=original.device).cos().view_as(original)
        value = value.to(original.dtype)
        value = value + self._mirror(value)
        with trial(chain):
            for step in chain:
                value = step(value)
        if not self._hop_is_symmetric(value):
            self._hop_warn_of_blank_start("under a parametrisation that is not symmetric")

    def _effective(self, dtype: torch.dtype) -> Tensor:
        if self._hop_blank_start and "parametrizations" in self._modules and not is_tracing():
            self._hop_try_parametrizations()
        return self._constrained(self._hop_read(self._mirrored_name).to(dtype=dtype))

    def _constrained(self, value: Tensor) -> Tensor:
        if self._keeps_symmetry is None:
            value = torch.where(
                self._hop_read("constraints")[0] == KEPT,
                self._hop_constrain(value, True, False),
                value,
            )
        if self._keeps_zero_diagonal is None:
            value = value.masked_fill(
                self._diagonal(value) & (self._hop_read("constraints")[1] == KEPT), 0
            )
        return self._hop_constrain(value, self._keeps_symmetry, self._keeps_zero_diagonal)

    def _hop_constrain(
        self, value: Tensor, symmetric: bool | None, zero_diagonal: bool | None
    ) -> Tensor:
        if symmetric:
            value = (value + self._mirror(value)) / 2
        return value.masked_fill(self._diagonal(value), 0) if zero_diagonal else value

    def _detect_symmetry(self) -> bool:
        if self._hop_overrides("field"):
            return super()._detect_symmetry()
        value = self._constrained(self._hop_read(self._mirrored_name).detach())
        return self._hop_is_symmetric(value)

    def _hop_saved_constraints(self, saved: Saved) -> tuple[bool, bool] | None:
        codes = saved.get("constraints")
        if not isinstance(codes, Tensor) or codes.shape != (2,) or not has_values(codes):
            return None
        symmetric, zero_diagonal = codes.tolist()
        return symmetric == KEPT, zero_diagonal == KEPT

    def _hop_effective_saved(self, saved: Saved) -> Tensor | None:
        """The saved tensor, with the constraints of the module that saved it applied."""
        value = saved.get(self._mirrored_name)
        if value is None or not has_values(value):
            return None
        return self._hop_constrain(
            full_tensor(value.detach()), *self._hop_saved_constraints(saved) or (None, None)
        )

    def _check_values(self, saved: Saved) -> None:
        kept = self._keeps_symmetry, self._keeps_zero_diagonal
        if not any(kept) or kept == self._hop_saved_constraints(saved):
            return
        value = self._hop_effective_saved(saved)
        if value is not None and not self._hop_equal(value, self._hop_constrain(value, *kept)):
            raise self._mismatch(
                f"has a {self._mirrored_name} that lacks the symmetry or the zero diagonal that "
                "this module keeps (symmetric=False and self_coupling=True lift them)"
            )

    def _optional_keys(self, description: Saved, saved: Saved) -> tuple[str, ...]:
        return ("constraints",)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        if "constraints" not in self._buffers:
            self._hop_is_built_directed()  # to note it now, while the values can be read

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        saved, theirs = super()._hop_adopt(saved, description), self._hop_saved_constraints(saved)
        if theirs is not None:
            self._hop_decide(*theirs)
        name, own = self._mirrored_name, (self._keeps_symmetry, self._keeps_zero_diagonal)
        if theirs != own and (value := self._hop_effective_saved(saved)) is not None:
            self._hop_decide(*self._hop_detect_constraints(value))
            if theirs is not None and not is_sharded(saved[name]):
                saved[name] = value
        saved.pop("constraints", None)
        if "constraints" not in self._buffers and name in saved:
            self._hop_given_symmetric = None
        if "constraints" in self._buffers:
            saved["constraints"] = self._hop_codes().to(saved.get(name, self.constraints).device)
        return saved
