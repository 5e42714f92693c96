"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes.

They need Matplotlib, which the `plot` extra installs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from . import theory
from ._support import checks as check
from .analysis import Curve, StateSpace
from .couplings.batch import require_single
from .hints import ArrayLike
from .matching import Matches
from .network import HopfieldNetwork, Result

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

__all__ = [
    "animate",
    "capacity",
    "energy",
    "field",
    "flow",
    "landscape",
    "matches",
    "overlaps",
    "patterns",
    "phase_diagram",
    "recall",
    "state_space",
]

MAX_GRAPH_STATES = 256


def patterns(
    images: ArrayLike,
    *,
    columns: int | None = None,
    row_labels: Sequence[str] = (),
    cmap: str = "gray",
    ax: Axes | None = None,
) -> Axes:
    """Images `(P, H, W)` in a grid, on one colour scale. Flat ones must be square in size.

    Colour images are `(P, 3, H, W)`, from 0 to 1.
    """
    given = check.floats("images", images)
    coloured = given.ndim == 4 and given.shape[1] == 3
    tiles = _images(given.flatten(0, 1) if coloured else given)
    tiles = np.moveaxis(
        tiles.reshape(len(tiles) // (3 if coloured else 1), -1, *tiles.shape[1:]), 1, -1
    )
    count, height, width, channels = tiles.shape
    columns = min(count, 10) if columns is None else check.integer("columns", columns, 1)
    rows, gap = math.ceil(count / columns), max(1, width // 14)
    padding = (0, rows * columns - count), (0, gap), (0, gap), (0, 0)
    grid = np.pad(tiles, padding, constant_values=1 if coloured else np.nan)
    grid = grid.reshape(rows, columns, height + gap, -1).swapaxes(1, 2)
    mosaic, ax = grid.reshape(rows * (height + gap), -1, channels)[:-gap, :-gap], _axes(ax)
    ax.imshow(mosaic.clip(0, 1) if coloured else mosaic[..., 0], cmap=cmap, interpolation="nearest")
    ax.set_xticks([])
    ax.set_yticks(np.arange(len(row_labels)) * (height + gap) + height / 2, row_labels)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def matches(scene: ArrayLike, found: Matches, *, ax: Axes | None = None) -> Axes:
    """What `locate` has found in a scene `(H, W)` or `(C, H, W)`.

    Each match gets the frame of its pattern, a line from its centre to the pattern's top, and its
    overlap. Each pattern has a colour, and a number if several were found.
    """
    check.instance("found", found, Matches, "memory.locate(scene) gives")
    picture = check.real("scene", scene).detach().float().numpy(force=True)
    if picture.ndim not in (2, 3) or (picture.ndim == 3 and picture.shape[2] <= 4):
        raise ValueError(
            f"scene must be (H, W) or (C, H, W), got {picture.shape}; move the channels first"
        )
    planes, ax = picture.reshape(-1, *picture.shape[-2:]), _axes(ax)
    shown = np.moveaxis(planes, 0, -1) if len(planes) == 3 else planes.mean(0)
    low, high = np.nanmin(shown), np.nanmax(shown)
    ax.imshow(np.nan_to_num((shown - low) / (high - low or 1)), cmap="gray")
    ax.autoscale(False)
    ax.set_axis_off()
    several = len(found.index.unique()) > 1
    fields = found.index, found.overlap, found.position.flip(-1), found.matrix
    for index, overlap, centre, matrix in zip(*(x.numpy(force=True) for x in fields), strict=True):
        half = np.linalg.solve(matrix[:, :2], centre - matrix[:, 2]) + 0.5
        path = np.array([(0, 0), (0, -1), (1, -1), (1, 1), (-1, 1), (-1, -1), (0, -1)]) * half
        colour, label = f"C{(index + 1) % 10}", f"{index}: " * several + f"{overlap:.2f}"
        ax.plot(*(centre + path @ matrix[:, :2].T).T, color=colour, lw=1.5)
        box = {"fc": colour, "lw": 0, "pad": 1}
        ax.annotate(label, centre, bbox=box, color="w", size="x-small", ha="center", va="center")
    return ax


def recall(trajectory: Result | ArrayLike, *, frames: int = 8, ax: Axes | None = None) -> Axes:
    """One recorded run, `(steps + 1, H, W)`, as a strip of at most `frames` evenly spaced steps."""
    states = _images(_recorded(trajectory))
    count = min(len(states), check.integer("frames", frames, 1))
    steps = np.linspace(0, len(states) - 1, count).round().astype(int)
    ax = patterns(states[steps], columns=count, ax=ax)
    ax.set_xticks((np.arange(count) + 0.5) * ax.get_xlim()[1] / count, map(str, steps))
    ax.set_xlabel("step")
    return ax


def animate(
    trajectory: Result | ArrayLike, *, interval: float = 200, ax: Axes | None = None
) -> FuncAnimation:
    """One recorded run as an animation on `ax`, with `interval` milliseconds to a step."""
    states, axes = _images(_recorded(trajectory)), _axes(ax)
    from matplotlib.animation import FuncAnimation

    image = axes.imshow(states[0], cmap="gray", vmin=states.min(), vmax=states.max())
    axes.set_axis_off()

    def show(step: int) -> list[Any]:
        image.set_data(states[step])
        return [image, axes.set_title(f"step {step}")]

    figure: Any = axes.figure
    return FuncAnimation(figure, show, len(states), interval=interval)


def overlaps(
    measured: ArrayLike, predicted: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Overlaps `(steps + 1, p)` over time; as dots, if `predicted` gives lines for them."""
    ax, values = _axes(ax), _series("measured", measured)
    for index, line in enumerate(values.T):
        style = "-" if predicted is None else "."
        ax.plot(line, style, color=f"C{index}", label=f"pattern {index}")
    if predicted is not None:
        for index, line in enumerate(_series("predicted", predicted).T):
            ax.plot(np.linspace(0, len(values) - 1, len(line)), line, color=f"C{index}", lw=1)
    ax.set(xlabel="step", ylabel="overlap", ylim=(-1.05, 1.05))
    if values.shape[1] <= 10:
        ax.legend(fontsize="small")
    return ax


def energy(energies: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Energies `(steps + 1, ...)` over time, one line for each sample."""
    ax = _axes(ax)
    ax.plot(_series("energies", energies))
    ax.set(xlabel="step", ylabel="energy")
    return ax


def flow(
    mixing: ArrayLike | None = None,
    *,
    temperature: float,
    runs: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The flow of two overlaps, with measured `runs` `(steps + 1, ..., 2)` as dots on it."""
    points = _plane(-1, 1, 41)
    velocity = _array(
        "flow", theory.overlap_velocity(points, mixing=mixing, temperature=temperature)
    )
    ax, (x, y) = _axes(ax), np.moveaxis(points, -1, 0)
    # The overlaps with two random patterns cannot leave this diamond.
    u, v = np.where(abs(x) + abs(y) <= 1.051, np.moveaxis(velocity, -1, 0), np.nan)
    ax.streamplot(x, y, u, v, color="0.6", linewidth=0.6, density=0.9, arrowsize=0.7)
    if runs is not None:
        for run in _paths(runs):
            ax.plot(*run.T, ".", markersize=4)
    ax.set(xlabel="$q_1$", ylabel="$q_2$", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect=1)
    return ax


def landscape(
    network: HopfieldNetwork,
    *,
    limits: tuple[float, float] | None = None,
    runs: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The energy of two graded neurons, with trajectories `runs` `(steps + 1, ..., 2)` on it."""
    require_single(network.couplings, "a landscape")
    if network.size != 2 or not network.neurons.smooth:
        raise ValueError(
            f"a landscape needs two graded neurons, got {network.size}: {network.neurons}"
        )
    device = check.placement(network)[0]
    low, high = limits or network.neurons.confine(torch.tensor([-1.0, 1.0], device=device)).tolist()
    ax, points = _axes(ax), _plane(low, high, 101)
    heights = network.energy(torch.tensor(points, device=device)).numpy(force=True)
    contours = ax.contourf(points[..., 0], points[..., 1], heights, levels=24)
    ax.figure.colorbar(contours, ax=ax, label="energy")
    if runs is not None:
        for run in _paths(runs):
            ax.plot(*run.T, "w", lw=1, marker="o", markevery=[-1])
    ax.set(xlabel="$V_1$", ylabel="$V_2$", aspect=1)
    return ax


def state_space(space: StateSpace, *, ax: Axes | None = None) -> Axes:
    """Up to 256 states at the height of their energy, with an arrow for each move at T = 0."""
    if len(space) > MAX_GRAPH_STATES:
        raise ValueError(
            f"{len(space)} states cannot be read as a graph; the limit is {MAX_GRAPH_STATES}"
        )
    ax, heights = _axes(ax), _array("energies", space.energies).round(5)
    levels = space.network.neurons.levels
    ranks = np.searchsorted(levels, _array("states", space.states) - 1e-6)
    places, leaning = np.zeros(len(space)), space.basins().cpu().numpy()
    leaning = leaning @ np.arange(leaning.shape[1])
    for height in np.unique(heights):
        row = np.flatnonzero(heights == height)
        places[row[leaning[row].argsort()]] = (np.arange(len(row)) + 0.5) / len(row)
    gap = 18 if len(space) <= 16 else 9
    arrow = {"arrowstyle": "-|>", "color": "0.55", "lw": 0.7, "shrinkA": gap, "shrinkB": gap}
    for source, neuron, digit in space.moves().nonzero().tolist():
        jump = digit - (len(levels) - 1 - ranks[source, neuron])
        if jump:
            target = source + jump * len(levels) ** (ranks.shape[1] - 1 - neuron)
            ends = [(places[state], heights[state]) for state in (target, source)]
            ax.annotate("", ends[0], ends[1], arrowprops=arrow, zorder=1)
    between, size = (" ", 13) if len(space) <= 16 else ("", 7)
    for state, digits in enumerate(ranks):
        text = between.join("−+"[digit] if levels == (-1, 1) else str(digit) for digit in digits)
        box = {"boxstyle": "round", "fc": "gold" if state in space.fixed_points else "w"}
        ax.text(places[state], heights[state], text, bbox=box, ha="center", va="center", size=size)
    margin = 0.08 * (np.ptp(heights) or 1)
    ax.set(xlim=(0, 1), ylim=(heights.min() - margin, heights.max() + margin))
    ax.set(xticks=[], ylabel="energy")
    return ax


def field(z: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """A spatial field: a line in one dimension, an image in two, and its middle slice in three."""
    ax, values = _axes(ax), _array("z", z)
    if not 1 <= values.ndim <= 3:
        raise ValueError(f"z must have one to three dimensions, got shape {values.shape}")
    if values.ndim == 1:
        ax.plot(values)
        ax.set(xlabel="x", ylabel="z")
        return ax
    values, limit = values if values.ndim == 2 else values[len(values) // 2], abs(values).max() or 1
    ax.figure.colorbar(ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit), ax=ax, label="z")
    return ax


def capacity(
    curve: Curve, *, label: str | None = None, xlabel: str = "load p/N", ax: Axes | None = None
) -> Axes:
    """A capacity or basin curve with its confidence band."""
    ax, (x, rate, low, high, _) = _axes(ax), (_array("curve", part) for part in curve)
    (line,) = ax.plot(x, rate, "o-", markersize=3, label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel=xlabel, ylabel="share recalled", ylim=(-0.03, 1.03))
    if label:
        ax.legend(fontsize="small")
    return ax


def phase_diagram(*, ax: Axes | None = None) -> Axes:
    """The phases of the Hebbian network in replica-symmetric theory."""
    ax, temperatures, loads = _axes(ax), np.linspace(0, 1, 41), np.linspace(0, 0.4, 41) ** 2
    edge = _array("edge", theory.critical_load(temperatures))
    ax.fill_betweenx(temperatures, edge, alpha=0.2, lw=0)
    ax.plot(edge, temperatures)
    ax.plot(loads, _array("edge", theory.spin_glass_temperature(loads)))
    for place, name in (
        ((0.01, 0.15), "retrieval"),
        ((0.08, 0.8), "spin glass"),
        ((0.01, 1.35), "paramagnet"),
    ):
        ax.annotate(name, place)
    ax.set(xlabel="load p/N", ylabel="temperature", xlim=(0, 0.16), ylim=(0, 1.5))
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("hop.plot needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _array(name: str, value: Any) -> np.ndarray:
    values = check.doubles(name, value).numpy(force=True)
    if values.size == 0:
        raise ValueError(f"{name} is empty, so there is nothing to draw")
    return values


def _paths(runs: ArrayLike) -> np.ndarray:
    """From `(steps, ..., 2)` to one `(steps, 2)` for each run."""
    points = _series("runs", runs)
    return points.reshape(len(points), -1, 2).swapaxes(0, 1)


def _series(name: str, value: Any) -> np.ndarray:
    values = np.atleast_1d(_array(name, value))
    return values.reshape(len(values), -1)


def _plane(low: float, high: float, count: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(low, high, count)] * 2), -1)


def _recorded(trajectory: Result | Any) -> Any:
    states = trajectory.trajectory if isinstance(trajectory, Result) else trajectory
    if states is None:
        raise ValueError("the run has no trajectory; run it with record=True")
    return states


def _images(given: Any) -> np.ndarray:
    values = _array("images", given)
    if values.ndim == 2 and (side := math.isqrt(values.shape[1])) ** 2 == values.shape[1]:
        return values.reshape(-1, side, side)
    if values.ndim != 3:
        raise ValueError(f"images must have shape (P, H, W), got {values.shape}; reshape them")
    return values
