"""Memories of Potts sites and of phases beside their mean-field theory, and unlearning."""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import special, stats
from table import Row
from torch import Tensor

import torch_hopfield as hop

Q = 3
Overlaps = Callable[[int, int, float], float]


def potts_overlap(sites: int, count: int, temperature: float) -> float:
    patterns = hop.Potts(Q).random(count, sites)
    dynamics = hop.Asynchronous(temperature=temperature)
    memory = hop.AssociativeMemory((sites, Q), neurons=hop.Potts(Q), dynamics=dynamics)
    return float(memory.store(patterns).overlaps(memory(starts(patterns))).T[picks(count)].mean())


def phase_overlap(sites: int, count: int, temperature: float) -> float:
    """The complex Hebb rule stores each pattern and its quarter turn, so no common phase counts."""
    phases = hop.Spherical(2).random(count, sites)
    turned = torch.stack([-phases[..., 1], phases[..., 0]], -1)
    dynamics = hop.Asynchronous(temperature=temperature, max_steps=300)
    memory = hop.AssociativeMemory((sites, 2), neurons=hop.Spherical(2), dynamics=dynamics)
    both = memory.store(torch.cat([phases, turned])).overlaps(memory(starts(phases)))
    return float(both.unflatten(1, (2, count)).norm(dim=1).T[picks(count)].mean())


def starts(patterns: Tensor) -> Tensor:
    return patterns[picks(len(patterns))[0]]


def picks(count: int) -> tuple[Tensor, Tensor]:
    """The pattern from which each of 16 runs starts, and the runs."""
    return torch.arange(16) % count, torch.arange(16)


def iterated(
    thermal_mean: Callable[[np.ndarray], np.ndarray], temperatures: np.ndarray
) -> np.ndarray:
    overlaps = np.ones_like(temperatures)
    for _ in range(5000):
        overlaps = thermal_mean(overlaps / temperatures)
    return overlaps


def potts_mean(field: np.ndarray) -> np.ndarray:
    agreement = 1 / (1 + (Q - 1) * np.exp(-field * (Q - 1) / Q))
    return (Q * agreement - 1) / (Q - 1)


def potts_replica(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The load and the overlap at T = 0, for each ratio of the signal to the crosstalk."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    weights, y, cdf = weights / weights.sum(), ratios[:, None], stats.norm.cdf
    right, wrong = cdf(z + y) ** (Q - 1), (Q - 1) * cdf(z - y) * cdf(z) ** (Q - 2)
    signal, response = right @ weights - 1 / Q, (z * (right + wrong)) @ weights / Q
    return (signal / ratios - response) ** 2 * Q**3 / (Q - 1), signal * Q / (Q - 1)


def phase_replica(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = (np.sqrt(np.pi) / 2 * special.ive(n, ratios**2 / 2) for n in (0, 1))
    return second**2, ratios * (first + second)


def against_theory(
    figure: Figure,
    name: str,
    measure: Overlaps,
    thermal_mean: Callable[[np.ndarray], np.ndarray],
    replica: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    checked: float,
) -> list[Row]:
    left, right = figure.subplots(1, 2, sharey=True)
    fine, coarse = np.linspace(0.01, 2.4, 240) * checked, np.arange(1, 20) / 8 * checked
    hot = [measure(4000, 1, float(temperature)) for temperature in coarse]
    left.plot(fine, iterated(thermal_mean, fine), coarse, hot, "o")
    left.set(xlabel="temperature", ylabel="overlap", title="one pattern, 4,000 sites")
    loads, overlaps = replica(np.linspace(8, 1, 700))
    end = loads.argmax()
    tried = loads[end] * np.arange(2, 17) / 10
    cold = np.array([measure(2000, round(2000 * load), 0.0) for load in tried])
    right.plot([*loads[: end + 1], loads[end]], [*overlaps[: end + 1], 0], tried, cold, "o")
    right.set(xlabel="patterns for each site", title="zero temperature, 2,000 sites")
    exact = float(iterated(thermal_mean, np.array([checked]))[0])
    return [
        Row(f"{name} overlap at T={checked}", "", f"{exact:.4f}", f"{hot[7]:.4f}", "16 runs"),
        Row(
            f"{name} critical load",
            "",
            f"{loads[end]:.4f}",
            f"{tried[cold > 0.85].max():.3f} to {tried[cold < 0.85].min():.3f}",
            "where the mean overlap falls below 0.85",
        ),
    ]


def potts(figure: Figure) -> list[Row]:
    """A Potts memory with three states.

    It holds three times as many patterns for each site as a binary memory, and melts in one jump.
    The line on the right is the replica-symmetric solution.
    """
    return against_theory(figure, "Potts", potts_overlap, potts_mean, potts_replica, 0.2)


def phases(figure: Figure) -> list[Row]:
    """A memory of phases.

    Each site is a unit vector in the plane. The overlap of one pattern solves
    m = I₁(m/T) / I₀(m/T). Crosstalk turns every phase a little, so the memory holds few patterns.
    """

    def thermal_mean(field: np.ndarray) -> np.ndarray:
        return special.i1e(field) / special.i0e(field)

    return against_theory(figure, "Phase", phase_overlap, thermal_mean, phase_replica, 0.25)


def unlearning(figure: Figure) -> list[Row]:
    """Hopfield, Feinstein and Palmer: the window of unlearning.

    The least of the stabilities ξᵢhᵢ in 200 neurons. Where it is above zero, every pattern is a
    fixed point. Dashed lines mark P / rate, at which the dreams have taken away as much weight as
    Hebb's rule put in.
    """
    figure.set_size_inches(7, 3.6)
    ax, dreams, windows = figure.subplots(), torch.arange(0, 16_001, 250), []
    for count in (30, 60, 100, 140):
        patterns, least = hop.patterns.random(count, 200), []
        for number in dreams.tolist():
            generator = torch.Generator().manual_seed(0)
            weight = hop.rules.unlearning(patterns, number, generator=generator)
            least.append((patterns @ weight * patterns).min())
        (line,) = ax.plot(dreams, least, ".", label=f"{count} patterns")
        ax.axvline(count / 0.01, color=line.get_color(), linestyle="--", linewidth=0.8)
        stable = dreams[torch.stack(least) > 0].tolist()
        windows.append(f"{stable[0]:,} to {stable[-1]:,}" if stable else "none")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="dreams", ylabel="least stability", ylim=(-1.2, 0.5))
    ax.legend(loc="lower right")
    measured = f"{windows[1]}; {windows[3]}"
    return [Row("Dreams that make all patterns stable", "", "", measured, "N=200; p=60 and 140")]
