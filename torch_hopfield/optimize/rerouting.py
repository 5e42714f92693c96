"""Greedy tours, and local descent on tours. Lengths `(n, n)` need not be symmetric."""

import numpy as np

LONGEST_SEGMENT = 3


def tour_lengths(lengths: np.ndarray, tours: np.ndarray) -> np.ndarray:
    return lengths[tours, np.roll(tours, -1, -1)].sum(-1)


def nearest_neighbour_tours(lengths: np.ndarray) -> np.ndarray:
    """From each city, the tour that always goes on to the nearest new one."""
    starts = np.arange(len(lengths))
    tours, seen = [starts], np.eye(len(lengths), dtype=bool)
    for _ in range(len(lengths) - 1):
        tours.append(np.where(seen, np.inf, lengths[tours[-1]]).argmin(1))
        seen[starts, tours[-1]] = True
    return np.stack(tours, 1)


def completed(stops: np.ndarray) -> np.ndarray:
    """A tour from a list of cities that may repeat some and lack others."""
    listed = np.concatenate([stops, np.arange(len(stops))])
    return listed[np.sort(np.unique(listed, return_index=True)[1])]


def shortened(lengths: np.ndarray, tour: np.ndarray) -> np.ndarray:
    """Reverse a stretch (2-opt), or move up to three cities (Or-opt), while either gains."""
    while len(tour) > 2:
        ordered = lengths[np.ix_(tour, tour)]
        least = 1e-12 * np.roll(ordered, -1, 1).trace()
        gain, order = _best_reversal(ordered)
        for count in range(1, min(LONGEST_SEGMENT, len(tour) - 2) + 1):
            if gain <= least:
                gain, order = _best_move(ordered, count)
        if gain <= least:
            break
        tour = tour[order]
    return tour


def _best_reversal(ordered: np.ndarray) -> tuple[float, np.ndarray]:
    """The gain and the new order, if the stops after `first` up to `last` go the other way."""
    onward, order = np.roll(ordered, -1, 1), np.arange(len(ordered))
    legs, back = onward.diagonal(), np.roll(ordered, -1, 0).diagonal()
    saved = np.cumsum(legs - back)
    within = (saved - (legs - back))[None] - saved[:, None]
    gains = np.triu(legs[:, None] + legs - ordered - np.roll(onward, -1, 0) + within, 2)
    first, last = divmod(int(gains.argmax()), len(order))
    order[first + 1 : last + 1] = order[first + 1 : last + 1][::-1].copy()
    return float(gains[first, last]), order


def _best_move(ordered: np.ndarray, count: int) -> tuple[float, np.ndarray]:
    """The gain and the new order, if `count` stops from `start` on go after `place`, either way."""
    size, starts = len(ordered), np.arange(len(ordered))
    onward, ends = np.roll(ordered, -1, 1), (starts + count - 1) % size
    legs, back = onward.diagonal(), np.roll(ordered, -1, 0).diagonal()
    freed = legs[starts - 1] + legs[ends] - onward[starts - 1, ends]
    turning = sum((np.roll(back - legs, -k) for k in range(count - 1)), np.zeros(size))
    costs = np.stack([ordered.T + onward[ends], ordered.T[ends] + onward + turning[:, None]])
    gains = np.where(
        (starts - starts[:, None] + 1) % size > count, freed[:, None] + legs - costs, 0
    )
    turned, start, place = np.unravel_index(gains.argmax(), gains.shape)
    segment, rest = np.split(np.roll(starts, -start), [count])
    cut = (place - start) % size - count + 1
    order = np.concatenate([rest[:cut], segment[::-1] if turned else segment, rest[cut:]])
    return float(gains.max()), order
