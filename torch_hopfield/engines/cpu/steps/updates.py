"""How a row of neurons follows its field, for each kind of neurons."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ....run.activations import require_implemented
from ....run.plan import Plan
from ....run.stopping import DIVERGENCE_LIMIT
from ....run.update_orders import Integrator, Simultaneous
from ..support import vector_math
from ..support.decisions import mix, tie_thresholds
from ..support.jit import INLINE, inline
from ..support.tiles import driven
from ..support.vector_math import activate, draws_high, guesses_high
from ..support.vectors import EVERYONE, lane_numbers, like, load, store, to_mask, where

SIMULTANEOUS, GROUPED, POTENTIAL, RATE = range(4)

# Multiplying by this overflows exactly those values that are past the divergence limit.
_OVERFLOWING = float(np.finfo(np.float32).max) / DIVERGENCE_LIMIT
# A silent neuron's rate decays into the subnormal numbers, where it sticks and slows each product.
_VANISHING = float(np.finfo(np.float32).tiny) * 2**24


class DiscreteUpdate(NamedTuple):
    """Discrete neurons: the `low` level, the `first` above it, and any `higher_levels`.

    Each of those has its value, the midpoint to the level below, and what the field must exceed
    for a neuron below and above that midpoint. The last two differ by the rule for ties.
    `threshold` and `gap` serve the thermal update of two levels.
    """

    form: int
    low: np.floating
    first: tuple[Any, ...]
    higher_levels: np.ndarray
    threshold: np.floating
    gap: float


class GradedUpdate(NamedTuple):
    """Graded neurons. `rate` is dt / τ."""

    form: int
    kind: int
    gain: float
    tau: float
    rate: float


def update_rule_of(plan: Plan, dtype: np.dtype) -> DiscreteUpdate | GradedUpdate:
    (response,), update_order = plan.rules.responses or (), plan.update_order
    form, rate = SIMULTANEOUS if isinstance(update_order, Simultaneous) else GROUPED, 1.0
    if isinstance(update_order, Integrator):
        form, rate = (
            POTENTIAL if update_order.form == "potential" else RATE,
            update_order.dt / plan.tau,
        )
    if not response.levels:
        require_implemented([response.kind], vector_math.IMPLEMENTED, "the step kernel")
        return GradedUpdate(form, response.kind, float(response.gain), float(plan.tau), rate)
    levels, gap = np.array(response.levels, dtype), response.levels[1] - response.levels[0]
    higher_levels = np.stack(
        [levels[1:], (levels[1:] + levels[:-1]) / 2, *tie_thresholds(response, dtype)], 1
    )
    threshold = dtype.type(response.thresholds[0])
    return DiscreteUpdate(
        form, levels[0], tuple(higher_levels[0]), higher_levels[1:].copy(), threshold, gap
    )


class Tile(NamedTuple):
    """One tile in one step. `fields` starts at row `first`, and the rows up to `stop` move."""

    state: np.ndarray
    earlier: np.ndarray
    free: np.ndarray
    fields: np.ndarray
    drive: np.ndarray
    first: int
    stop: int


@inline
def field_at(tile: Any, row: int) -> Any:
    return driven(load(tile.fields, row - tile.first), tile.drive, row, len(tile.free))


@inline
def _keep(tile: Any, row: int, moving: int, new: Any, earlier: Any, remembers: bool) -> None:
    """Store the row's new state, and perhaps what lies behind it, in the lanes that move."""
    lanes = moving & np.int64(tile.free[np.uintp(row)])
    if lanes != EVERYONE:
        new = where(to_mask(lanes), new, load(tile.state, row))
        earlier = where(to_mask(lanes), earlier, load(tile.earlier, row))
    store(tile.state, row, new)
    if remembers:
        store(tile.earlier, row, earlier)


def respond(update_rule: Any, field: Any, old: Any) -> Any:
    """The response at zero temperature."""
    raise NotImplementedError("only compiled code can call this")


def move(update_rule: Any, tile: Any, moving: int) -> Any:
    """Move these lanes at zero temperature, and give sums that are finite unless they diverged."""
    raise NotImplementedError("only compiled code can call this")


def draw(
    update_rule: Any, tile: Any, moving: int, betas: Any, keys: Any, key: Any, visits: Any
) -> Any:
    """As `move`, above zero temperature. `keys` are those of the lanes, and `key` of the step."""
    raise NotImplementedError("only compiled code can call this")


@overload(respond, jit_options=INLINE, strict=False)
def _respond(update_rule: Any, field: Any, old: Any) -> Any:
    def discrete(update_rule: Any, field: Any, old: Any) -> Any:
        high, middle, rising, falling = update_rule.first
        new = where(field > where(old >= middle, falling, rising), high, update_rule.low)
        for level in range(len(update_rule.higher_levels)):
            cutoff = where(
                old >= update_rule.higher_levels[level, 1],
                update_rule.higher_levels[level, 3],
                update_rule.higher_levels[level, 2],
            )
            new = where(field > cutoff, update_rule.higher_levels[level, 0], new)
        return new

    def graded(update_rule: Any, field: Any, old: Any) -> Any:
        return activate(update_rule.kind, field * (update_rule.tau * update_rule.gain))

    return discrete if update_rule.instance_class is DiscreteUpdate else graded


@overload(move, jit_options=INLINE, strict=False)
def _move(update_rule: Any, tile: Any, moving: Any) -> Any:
    def discrete(update_rule: Any, tile: Any, moving: Any) -> Any:
        checksum = like(tile.state, 0)
        for row in range(tile.first, tile.stop):
            field, old = field_at(tile, row), load(tile.state, row)
            checksum = checksum + field
            _keep(
                tile,
                row,
                moving,
                respond(update_rule, field, old),
                old,
                update_rule.form == SIMULTANEOUS,
            )
        return checksum

    def graded(update_rule: Any, tile: Any, moving: Any) -> Any:
        checksum, integrates = like(tile.state, 0), update_rule.form == POTENTIAL
        for row in range(tile.first, tile.stop):
            potential, earlier = field_at(tile, row) * update_rule.tau, load(tile.state, row)
            if integrates:
                earlier = load(tile.earlier, row)
                earlier = potential = earlier + (potential - earlier) * update_rule.rate
            new = activate(update_rule.kind, potential * update_rule.gain)
            if update_rule.form == RATE:
                new = earlier + (new - earlier) * update_rule.rate
                new = where((new < _VANISHING) & (new > -_VANISHING), like(new, 0), new)
            checksum = checksum + (
                potential * _OVERFLOWING * 0 if integrates else new * _OVERFLOWING * 0 + potential
            )
            _keep(tile, row, moving, new, earlier, integrates or update_rule.form == SIMULTANEOUS)
        return checksum

    return discrete if update_rule.instance_class is DiscreteUpdate else graded


@overload(draw, jit_options=INLINE, strict=False)
def _draw(
    update_rule: Any, tile: Any, moving: Any, betas: Any, keys: Any, key: Any, visits: Any
) -> Any:
    def discrete(
        update_rule: Any, tile: Any, moving: Any, betas: Any, keys: Any, key: Any, visits: Any
    ) -> Any:
        checksum, slopes, low, high = like(tile.state, 0), betas * update_rule.gap, key[0], key[1]
        for row in range(tile.first, tile.stop):
            if len(visits):
                inner = vector_math.mix(lane_numbers() + (low + visits[np.uintp(row)]))
            else:
                inner = like(keys, mix(low + row))
            excess, bits = (
                field_at(tile, row) - update_rule.threshold,
                vector_math.mix((keys ^ inner) + high),
            )
            up, sure = guesses_high(excess, slopes, bits, 0.0)
            new, checksum = where(up, update_rule.first[0], update_rule.low), checksum + excess
            if not sure:
                new = where(draws_high(excess, slopes, bits), update_rule.first[0], update_rule.low)
            _keep(tile, row, moving, new, load(tile.state, row), update_rule.form == SIMULTANEOUS)
        return checksum

    if update_rule.instance_class is DiscreteUpdate:
        return discrete
    return lambda update_rule, tile, moving, betas, keys, key, visits: like(tile.state, 0)
