"""Random visiting orders, and a colouring of a graph."""

import numpy as np
from numba.extending import register_jitable

from ....run import noise
from ... import colouring
from .jit import INLINE, kernel

for _function in (noise.split_mix, noise.order_stream, noise.pick):
    register_jitable(**INLINE)(_function)

colour_greedily = kernel(colouring.colour_greedily)


@kernel
def fill_orders(orders: np.ndarray, seed: int, first_step: int, with_replacement: bool) -> None:
    """Fill each row with a permutation (Fisher-Yates, inside out) or with independent picks."""
    steps, samples, size = orders.shape
    for step in range(steps):
        for sample in range(samples):
            order = orders[step, sample]
            stream = noise.order_stream(
                np.uint64(seed), np.uint64(first_step + step), np.uint64(sample)
            )
            for place in range(size):
                choices = size if with_replacement else place + 1
                pick = np.uint32(noise.pick(stream, np.uint64(place + 1), choices))
                if with_replacement:
                    order[place] = pick
                else:
                    order[place] = order[pick]
                    order[pick] = place
