"""Random visiting orders for all back ends. Each depends on the seed and its step alone."""

import numpy as np

from .jit import inline, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def _split_mix(counter: np.uint64) -> np.uint64:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def fill_orders(orders: np.ndarray, seed: int, first_step: int, with_replacement: bool) -> None:
    """Fill each row with a permutation (Fisher-Yates, inside out) or with independent picks."""
    size = orders.shape[1]
    for row in range(len(orders)):
        order, counter = orders[row], _split_mix(np.uint64(seed + first_step + row))
        counter ^= _split_mix(~np.uint64(seed))
        for place in range(size):
            counter += _GOLDEN
            choices = size if with_replacement else place + 1
            pick = np.uint32((_split_mix(counter) >> np.uint64(11)) * 2.0**-53 * choices)
            if with_replacement:
                order[place] = pick
            else:
                order[place] = order[pick]
                order[pick] = place
