"""The exceptions and the warning that the library adds."""

import warnings

from ._support.tracing import evaluated_while_tracing


class HopfieldWarning(UserWarning):
    """A result is usable, but probably not what was wanted."""


class DivergenceError(ValueError, RuntimeError):
    """A run left the range of floating-point numbers."""


class CheckpointError(ValueError, RuntimeError):
    """A `state_dict` does not fit the module. Nothing was loaded."""


def diverged() -> DivergenceError:
    return DivergenceError(
        "the run diverged: a field or an activity grew without bound. Use smaller weights, a "
        "bounded activation such as 'tanh' or, under Continuous, a smaller dt. If training came "
        "before this, check the weights for NaN"
    )


@evaluated_while_tracing
def warn(message: str) -> None:
    """Give a `HopfieldWarning`. `torch.compile` gives it while it traces, with no graph break."""
    warnings.warn(message, HopfieldWarning, stacklevel=2)
