"""Random visiting orders, and a colouring of a graph."""

import numpy as np
from numba.extending import register_jitable

from ....run import noise
from ... import colouring
from .jit import INLINE, inline, kernel

for _function in (noise.split_mix, noise.order_stream, noise.pick):
    register_jitable(**INLINE)(_function)

colour_greedily = kernel(colouring.colour_greedily)


@inline
def fill_order(
    order: np.ndarray, seed: int, step: int, sample: int, with_replacement: bool
) -> None:
    """Fill it with a permutation (Fisher-Yates, inside out) or with independent picks."""
    stream = noise.order_stream(np.uint64(seed), np.uint64(step), np.uint64(sample))
    for place in range(len(order)):
        choices = len(order) if with_replacement else place + 1
        pick = np.uint32(noise.pick(stream, np.uint64(place + 1), choices))
        if with_replacement:
            order[place] = pick
        else:
            order[place] = order[pick]
            order[pick] = place


@kernel
def fill_orders(orders: np.ndarray, seed: int, first_step: int, with_replacement: bool) -> None:
    for step in range(orders.shape[0]):
        for sample in range(orders.shape[1]):
            fill_order(orders[step, sample], seed, first_step + step, sample, with_replacement)
