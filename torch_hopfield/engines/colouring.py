"""Colouring a graph, so that no link joins two nodes of one colour."""

from importlib import import_module

import numpy as np

from .compiling import why_not_compiled


def colour_graph(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Colours from 0 for `size` nodes. A graph that two colours suffice for gets two."""
    colours, scratch = np.full(size, -1, np.int32), np.empty((2, 2 * len(rows)), np.int32)
    arguments = rows, columns, colours, scratch, np.full((3, size + 1), -1, np.int32)
    if why_not_compiled("colours", 5e-6 * len(rows)):
        colour_greedily(*arguments)
    else:
        import_module(f"{__package__}.cpu.support.graphs").colour_greedily(*arguments)
    return colours


def colour_greedily(
    rows: np.ndarray,
    columns: np.ndarray,
    colours: np.ndarray,
    scratch: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """Give each node, in breadth-first order, the lowest colour that no neighbour has."""
    neighbours, following, heads, queue, taken_for = (
        scratch[0],
        scratch[1],
        nodes[0],
        nodes[1],
        nodes[2],
    )
    for link in range(len(rows)):
        for side in range(2 if rows[link] != columns[link] else 0):
            node, other = (rows[link], columns[link]) if side else (columns[link], rows[link])
            slot = 2 * link + side
            neighbours[slot], following[slot], heads[node] = other, heads[node], slot
    queued, done, waiting = 0, 0, -2
    for root in range(len(colours)):
        if colours[root] == -1:
            queue[queued], queued = root, queued + 1
        while done < queued:
            node, done = queue[done], done + 1
            colours[node], slot = waiting, heads[node]
            while slot >= 0:
                other = neighbours[slot]
                if colours[other] >= 0:
                    taken_for[colours[other]] = node
                elif colours[other] == -1:
                    colours[other], queue[queued], queued = waiting, other, queued + 1
                slot = following[slot]
            colour = 0
            while taken_for[colour] == node:
                colour += 1
            colours[node] = colour
