"""The backward pass through one sweep, visit by visit in reverse.

A visit replaces one activity, so the old one keeps no gradient. The gradient of the new one passes
through the slope of the update to the field, and from there to all neurons that the field read.
"""

from typing import Any, NamedTuple

import numpy as np

from ..support.jit import inline, kernel
from ..support.simd import add_row

# A gradient that has faded to this is dropped: denormal numbers would slow every product.
VANISHING = 1e-30


class Weights(NamedTuple):
    """A matrix, plus factors `(N, p)`, plus links by row. Each may be empty."""

    matrix: np.ndarray
    post: np.ndarray
    pre: np.ndarray
    values: np.ndarray


class Sweep(NamedTuple):
    """`order` is `(samples or 1, visits)`; the others are `(samples, visits)`.

    The kernel turns `slopes` into the gradient of each visit's field, and fills `by_new`. A slope
    of NaN marks a visit that did not take place.
    """

    order: np.ndarray
    old: np.ndarray
    slopes: np.ndarray
    by_new: np.ndarray


@inline
def _dot(left: np.ndarray, i: Any, right: np.ndarray, j: Any) -> Any:
    total = left.dtype.type(0)
    for k in range(left.shape[1]):
        total += left[i, k] * right[j, k]
    return total


@kernel
def undo_sweep(
    sweep: Any,
    weights: Any,
    by_weights: Any,
    starts: np.ndarray,
    columns: np.ndarray,
    state: np.ndarray,
    by_state: np.ndarray,
    overlaps: np.ndarray,
    by_overlaps: np.ndarray,
) -> None:
    """Take `state`, its `overlaps` with `pre`, and their gradients back to the sweep's start.

    The whole gradient of a state is `by_state + by_overlaps @ pre.T`.
    """
    for visit in range(sweep.old.shape[1] - 1, -1, -1):
        for sample in range(len(state)):
            slope = sweep.slopes[sample, visit]
            if slope != slope:
                sweep.slopes[sample, visit] = 0
                continue
            neuron = sweep.order[min(sample, len(sweep.order) - 1), visit]
            through_overlaps = _dot(by_overlaps, sample, weights.pre, neuron)
            by_new = sweep.by_new[sample, visit] = by_state[sample, neuron] + through_overlaps
            by_state[sample, neuron] = -through_overlaps
            change = state[sample, neuron] - sweep.old[sample, visit]
            state[sample, neuron] = sweep.old[sample, visit]
            if change != 0:
                add_row(by_weights.pre, neuron, by_overlaps, sample, change)
                add_row(overlaps, sample, weights.pre, neuron, -change)
            by_field = sweep.slopes[sample, visit] = by_new * slope
            if abs(by_field) < VANISHING:
                sweep.slopes[sample, visit] = 0
                continue
            if len(weights.matrix):
                add_row(by_state, sample, weights.matrix, neuron, by_field)
            if len(by_weights.matrix):
                add_row(by_weights.matrix, neuron, state, sample, by_field)
            add_row(by_weights.post, neuron, overlaps, sample, by_field)
            add_row(by_overlaps, sample, weights.post, neuron, by_field)
            for link in range(starts[neuron], starts[neuron + 1]):
                by_state[sample, columns[link]] += by_field * weights.values[link]
                by_weights.values[link] += by_field * state[sample, columns[link]]
