"""The dreams of `engines/dreaming.py`, compiled."""

import numpy as np

from ...run import noise
from ..dreaming import MAX_SWEEPS, TIE
from .support.graphs import fill_order
from .support.jit import kernel
from .support.simd import add_row

_STATE, _FIELD = range(2)


@kernel
def dream(
    weight: np.ndarray,
    patterns: np.ndarray,
    rate: float,
    seed: int,
    first: int,
    stop: int,
    scratch: np.ndarray,
    order: np.ndarray,
) -> None:
    size, state, field = len(weight), scratch[_STATE], scratch[_FIELD]
    for number in range(first, stop):
        stream = noise.order_stream(np.uint64(seed), np.uint64(number), np.uint64(0))
        for neuron in range(size):
            state[neuron] = 2 * int(noise.pick(stream, np.uint64(neuron + 1), 2)) - 1
            field[neuron] = 0
        for neuron in range(size):
            add_row(scratch, _FIELD, weight, neuron, state[neuron])
        for sweep in range(1, MAX_SWEEPS + 1):
            unstable = 0
            for neuron in range(size):
                unstable += field[neuron] * state[neuron] < -TIE
            if unstable == 0:
                break
            fill_order(order, seed, number, sweep, False)
            for neuron in order:
                if field[neuron] * state[neuron] < -TIE:
                    state[neuron] = -state[neuron]
                    add_row(scratch, _FIELD, weight, neuron, 2 * state[neuron])
        chosen = int(noise.pick(stream, np.uint64(size + 1), len(patterns)))
        for neuron in range(size):
            add_row(weight, neuron, scratch, _STATE, -rate * state[neuron])
            if len(patterns):
                add_row(weight, neuron, patterns, chosen, rate * patterns[chosen, neuron])
            weight[neuron, neuron] = 0
