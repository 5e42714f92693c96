"""Dreams: a ±1 network settles from a random state σ, and its weights lose `rate · σσᵀ`."""

from importlib import import_module

import numpy as np

from ..run import noise
from .compiling import why_not_compiled

# A field below this is zero but for rounding.
TIE = 1e-10
MAX_SWEEPS = 1000


def dream(
    weight: np.ndarray, patterns: np.ndarray, rate: float, seed: int, numbers: range, total: int
) -> None:
    """Change the symmetric `weight` in place, by the dreams with these `numbers` out of `total`.

    If there are `patterns`, each dream also adds `rate · ξξᵀ` for a random one.
    """
    size = len(weight)
    if why_not_compiled("dreams", total * size * (5e-6 + 5e-9 * size)):
        for number in numbers:
            _dream_in_numpy(weight, patterns, rate, seed, number)
        return
    kernel = import_module(f"{__package__}.cpu.dreams").dream
    scratch = np.empty((2, size)), np.empty(size, np.uint32)
    kernel(weight, patterns, rate, seed, numbers.start, numbers.stop, *scratch)


def _dream_in_numpy(
    weight: np.ndarray, patterns: np.ndarray, rate: float, seed: int, number: int
) -> None:
    size = len(weight)
    places = np.arange(1, size + 1, dtype=np.uint64)

    def picks(sweep: int, places: np.ndarray, choices: np.ndarray | int) -> np.ndarray:
        stream = noise.order_stream(*np.array([[seed], [number], [sweep]], np.uint64))
        return noise.pick(stream, places, choices).astype(np.int64)

    state = 2.0 * picks(0, places, 2) - 1
    field, order = weight @ state, [0] * size
    for sweep in range(1, MAX_SWEEPS + 1):
        if (field * state >= -TIE).all():
            break
        for place, pick in enumerate(picks(sweep, places, places).tolist()):
            order[place], order[pick] = order[pick], place
        for neuron in order:
            if field[neuron] * state[neuron] < -TIE:
                state[neuron] = -state[neuron]
                field += 2 * state[neuron] * weight[neuron]
    weight -= np.outer(rate * state, state)
    if len(patterns):
        (pattern,) = patterns[picks(0, places[-1:] + 1, len(patterns))]
        weight += np.outer(rate * pattern, pattern)
    np.fill_diagonal(weight, 0)
