"""When a sample stops.

Engines report what a step did, and `next_status` says what follows from it. It is plain arithmetic,
so the same function serves tensors and compiled code.
"""

from typing import Any

# A sample's status. The first three values are also what `Result.period` reports.
RUNNING, RESTING, CYCLING, FAILED = range(4)

# An activity or a potential beyond this has diverged.
DIVERGENCE_LIMIT = 1e15


# The annotations are quoted because Triton evaluates them.
def next_status(broken: "Any", rests: "Any", cycles: "Any") -> "Any":
    """The status of a running sample after a step. An earlier argument outranks a later one.

    Args:
        broken: A field was not finite, or the state passed `DIVERGENCE_LIMIT`.
        rests: No neuron moved by more than the tolerance.
        cycles: The state is within the tolerance of where it was two steps ago, and moved by more
            than its square root. A slowly damped oscillation also nearly returns, but hardly moves.
    """
    return 3 * broken | rests | 2 * (cycles > rests)


def is_near(new: "Any", old: "Any", tol: float) -> "Any":
    """For each entry of two tensors, whether it has moved by at most the relative tolerance."""
    return (new - old).abs() <= tol * old.abs().clamp(min=1)


def relative_change(new: "Any", old: "Any") -> "Any":
    """For each sample, the largest change of an entry, as `is_near` measures it."""
    return ((new - old).abs() / old.abs().clamp(min=1)).amax(-1)
