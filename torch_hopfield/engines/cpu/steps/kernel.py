"""The loop for steps that move many neurons at once: `Synchronous`, `Blocks` and Euler steps.

It works on tiles, whose lanes hold either 32 samples or 32 neurons of one sample. Only the
operators, which compute the fields, and the noise know the difference.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..support.jit import inline, kernel
from ..support.simd import claim
from ..support.tiles import running_lanes, settle
from ..support.vector_math import magnitude
from ..support.vectors import EVERYONE, WIDTH, like, load, to_bits, where
from .packed_weights import fill, for_tile
from .strips import ROWS_AT_ONCE
from .updates import Tile, draw, field_at, move, respond


class Batch(NamedTuple):
    """`state` and `earlier` are `(tiles, rows · WIDTH)`.

    Attributes:
        earlier: The state before the last step, or the potential. `Blocks` leave it alone.
        edges: The rows from one edge to the next move at once.
        visits: The visit with which each row begins, if the lanes hold neurons; otherwise empty.
        lag: Whether a sample rests by the field of its new state, which only the next pass finds.
    """

    state: np.ndarray
    earlier: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    edges: np.ndarray
    visits: np.ndarray
    lag: bool
    tol: float


@inline
def _near(new: Any, old: Any, tol: float) -> int:
    """The lanes that differ by no more than the relative tolerance."""
    if tol == 0:
        return to_bits(new == old)
    size = magnitude(old)
    return to_bits(where(size > 1, size, like(size, 1)) * tol >= magnitude(new - old))


@inline
def _check_stopping(
    update_rule: Any, batch: Any, tile: Any, resting: int, returning: int
) -> tuple[int, int]:
    """The lanes of `resting` that no update moves, and those of `returning` in a two-cycle."""
    striding, alone = 0, len(batch.visits) > 0
    for row in range(tile.first, tile.stop):
        if not resting | returning:
            break
        field, old = field_at(tile, row), load(tile.state, row)
        new, held = respond(update_rule, field, old), ~np.int64(tile.free[np.uintp(row)])
        resting &= (held | _near(new, old, batch.tol)) & to_bits(field - field == 0)
        if returning:
            returning &= held | _near(new, load(tile.earlier, row), batch.tol)
            striding |= EVERYONE & ~(held | _near(new, old, math.sqrt(batch.tol)))
        if alone:
            resting, returning = (
                resting * (resting == EVERYONE),
                returning * (returning == EVERYONE),
            )
    return resting, returning * (striding != 0) if alone else returning & striding


@kernel
def advance(
    operator: Any,
    update_rule: Any,
    batch: Any,
    tiles: Any,
    steps: Any,
    fields: np.ndarray,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """Take `steps` with the tiles not yet claimed. `fields` is a scratch buffer for one."""
    total, alone = len(steps.betas), len(batch.visits) > 0
    passes = total + (total == 0 or (batch.lag and total > steps.first_stop))
    while not cancelled[0]:
        number = claim(claimed)
        if number >= len(batch.state):
            return
        own = slice(number, number + 1) if alone else slice(number * WIDTH, (number + 1) * WIDTH)
        state, earlier, status = batch.state[number], batch.earlier[number], batch.status[own]
        free, keys = tiles.free[min(number, len(tiles.free) - 1)], load(tiles.keys, number)
        running, couplings = (
            running_lanes(status) * (EVERYONE if alone else 1),
            for_tile(operator, number),
        )
        for step in range(passes):
            if running == 0 or cancelled[0]:
                break
            drives = steps.drives[min(step, len(steps.drives) - 1)]
            drive, moving = drives[min(number, len(drives) - 1)], running if step < total else 0
            resting = running if total == 0 or step - batch.lag >= steps.first_stop else 0
            cycling, broken = resting & moving if step >= steps.first_cycle else 0, 0
            for group in range(len(batch.edges) - 1):
                first, stop = batch.edges[group], batch.edges[group + 1]
                fill(couplings, state, first, stop, fields, step == 0, first < 0)
                tile = Tile(state, earlier, free, fields, drive, first, stop)
                resting, cycling = _check_stopping(update_rule, batch, tile, resting, cycling)
                moving &= ~resting if batch.lag else EVERYONE
                if moving and steps.betas[step] * tiles.sample_betas[number, 0] > 0:
                    betas, key = (
                        load(tiles.sample_betas, number) * steps.betas[step],
                        steps.keys[step],
                    )
                    sums = draw(update_rule, tile, moving, betas, keys, key, batch.visits)
                else:
                    sums = move(update_rule, tile, moving) if moving else like(state, 0)
                broken |= ~to_bits(sums - sums == 0)
            broken = running * (broken & running != 0) if alone else broken & running
            running = settle(status, batch.steps[own], running, moving, broken, resting, cycling)


@kernel
def fill_together(
    operator: Any, state: np.ndarray, fields: np.ndarray, claimed: np.ndarray, cancelled: np.ndarray
) -> None:
    """The fields of one sample, for the rows not yet claimed."""
    while not cancelled[0]:
        first = claim(claimed) * ROWS_AT_ONCE
        if first * WIDTH >= len(fields):
            return
        stop = min(first + ROWS_AT_ONCE, len(fields) // WIDTH)
        fill(operator, state, first, stop, fields[first * WIDTH :], first < 0, first < 0)
