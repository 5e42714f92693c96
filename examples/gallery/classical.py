"""Hopfield's claim on damage, Moss's and Seung's notes, and Fleisher's multi-level networks."""

from functools import partial

import torch
from matplotlib.figure import Figure
from table import Row

import torch_hopfield as hop
from torch_hopfield import analysis, plot, theory


def interval(estimate: analysis.Estimate, digits: int = 3) -> str:
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(*estimate, d=digits)


def damage(figure: Figure) -> list[Row]:
    """Hopfield: recall fails softly as couplings are removed.

    Each coupling of a Hebbian memory of 1,000 neurons is cut at random, its mirror image or not.
    The cues have 10% noise. Recall hardly suffers until the remaining couplings are too few for the
    load, so a lighter load bears more damage.
    """
    figure.set_size_inches(7, 3.6)
    ax, cuts, limits = (
        figure.subplots(),
        torch.tensor([*range(0, 80, 10), *range(80, 100, 2), 99]),
        [],
    )
    for count in (10, 30, 60):
        patterns = hop.patterns.random(count, 1000)
        targets, weight, overlaps = patterns.repeat(60 // count, 1), hop.rules.hebb(patterns), []
        for cut in cuts:
            network = hop.HopfieldNetwork(hop.Dense(weight * (100 * torch.rand(1000, 1000) >= cut)))
            overlaps.append((network(hop.patterns.corrupt(targets, 0.1)) * targets).mean())
        ax.plot(cuts, overlaps, ".-", label=f"{count} patterns")
        limits.append(f"{cuts[torch.stack(overlaps) >= 0.95].max()}%")
    ax.set(xlabel="couplings removed (%)", ylabel="mean overlap after recall")
    ax.legend()
    method = "the most at which the overlap is 0.95; N=1000 and p=10, 30, 60"
    return [Row("Couplings that can be removed", "fail-soft", "", ", ".join(limits), method)]


def parallel_updates(figure: Figure) -> list[Row]:
    """Moss: parallel updates can cycle where sequential ones settle.

    Moss's four neurons start at −−++. All at once, they swing between that state and −−−− for
    ever. One after another, they descend to a minimum of the energy. On the right, a larger
    network starts from random states, and parallel updates end in a two-cycle more often the more
    it holds.
    """
    patterns = [[-1, 1, -1, 1], [1, 1, -1, 1], [-1, -1, -1, 1]]
    couplings, start = 4 * hop.Hebbian(patterns), torch.tensor([-1.0, -1, 1, 1])
    *axes, right = figure.subplots(1, 3)
    counts, periods = range(2, 41, 2), []
    kinds = {"parallel": hop.Synchronous(), "sequential": hop.Asynchronous("sequential")}
    for ax, (name, dynamics) in zip(axes, kinds.items(), strict=True):
        network = hop.HopfieldNetwork(couplings, None, dynamics)
        path = network.run(start, inputs=torch.zeros(7, 4), record=True).trajectory
        ax.imshow(path.T, cmap="gray_r", vmin=-1.3, vmax=1.3, aspect="auto")
        ax.set(title=f"{name} (dark is +1)", xlabel="step", ylabel="neuron")
        ax.set_yticks(range(4), "1234")
        periods.append(str(int(network.run(start).period)))
        shares = []
        for count in counts:
            larger = hop.HopfieldNetwork(
                hop.Hebbian(hop.patterns.random(count, 201)), None, dynamics
            )
            shares.append((larger.run(hop.patterns.random(500, 201)).period == 2).float().mean())
        right.plot(counts, shares, ".-", label=name)
    right.set(xlabel="patterns in 201 neurons", ylabel="share of runs in a two-cycle")
    right.legend()
    method = "parallel and sequential, from −−++"
    return [Row("Periods of Moss's network", "2, 1", "", ", ".join(periods), method)]


def state_space(figure: Figure) -> list[Row]:
    """Moss: the state space of four neurons.

    Arrows are single updates, and gold states are fixed points. Of the three stored patterns only
    −+−+ is stable.
    """
    patterns = [[-1, 1, -1, 1], [1, 1, -1, 1], [-1, -1, -1, 1]]
    space = analysis.StateSpace(hop.HopfieldNetwork(4 * hop.Hebbian(patterns)))
    figure.set_size_inches(8, 4.5)
    plot.state_space(space, ax=figure.subplots())
    minima = ", ".join(f"{energy:g}" for energy in space.energies[space.local_minima])
    return [Row("Energies of Moss's minima", "-6, -6", "", minima, "all 16 states")]


def capacity(figure: Figure) -> list[Row]:
    """Seung: the capacity of the Hebb rule.

    Recall breaks down near the replica-symmetric load (dashed), more sharply in a larger network.
    Bands and bars are 95% intervals. Hoeffding's bound on the errors of one update is loose.
    """
    left, middle, right = figure.subplots(1, 3)
    for size in (1000, 4000):
        curve = analysis.capacity_curve(size, torch.arange(10, 21) / 100)
        plot.capacity(curve, label=f"N = {size}", ax=left)
    left.axvline(theory.critical_load(), color="0.4", ls="--")

    counts = torch.arange(80, 401, 20)
    errors = [
        (analysis.crosstalk(hop.patterns.random(p, 1000)) < -0.999).float().mean() for p in counts
    ]
    middle.semilogy(counts / 1000, theory.bit_error_bound(1000, counts), label="Hoeffding")
    middle.semilogy(counts / 1000, theory.bit_error(1000, counts), label="Gaussian")
    middle.semilogy(counts / 1000, errors, "k.", label="N = 1000")
    middle.set(xlabel="load p/N", ylabel="share of bits wrong")
    middle.legend(fontsize="small")

    plot.phase_diagram(ax=right)
    for temperature in (0.2, 0.4, 0.6):
        dynamics = hop.Asynchronous(temperature=temperature, max_steps=200)
        warm = analysis.capacity_curve(
            2000,
            torch.arange(1, 11) * 0.018,
            memory=partial(hop.AssociativeMemory, dynamics=dynamics),
            trials=2,
            min_overlap=0.6,
        )
        value, low, high = warm.crossing()
        right.errorbar(value, temperature, xerr=[[value - low], [high - value]], fmt="k.")

    exact = analysis.capacity_curve(1000, torch.arange(5, 13) / 100, min_overlap=1).crossing()
    above = next(int(p) for p, error in zip(counts, errors, strict=True) if error > 0.01)
    return [
        Row(
            "Critical load",
            "0.14",
            f"{theory.critical_load():.5f}",
            interval(curve.crossing()),
            "N=4000; half of the patterns keep an overlap of 0.9",
            "A finite network breaks down a little later than an infinite one.",
        ),
        Row(
            "Load with 1% of bits wrong",
            "0.11",
            f"{theory.hoeffding_capacity(1000) / 1000:.3f}",
            f"{(above - 20) / 1000} to {above / 1000}",
            "N=1000, one update",
            "The published value is a bound. The Gaussian estimate fits the measurement.",
        ),
        Row(
            "Load with most patterns exact",
            "1 / (2 ln N)",
            f"{theory.exact_capacity(1000) / 1000:.3f}",
            interval(exact),
            "N=1000; half of the patterns are fixed points",
            "The formula holds for very large N, and is approached from above.",
        ),
    ]


def mixtures(figure: Figure) -> list[Row]:
    """Seung: spurious states.

    A mixture of three patterns melts at the dashed temperature, long before a pure pattern does.
    On the right is where random states end in a network of 4,000.
    """
    left, right = figure.subplots(1, 2)
    patterns = torch.cartesian_prod(*[torch.tensor([1.0, -1.0])] * 3).T.repeat(1, 12_500)
    starts, heats = (
        torch.stack([patterns[0], patterns.sum(0).sign()]),
        torch.tensor([0, 10, 20, 30, 35, 40, 42, 44, 46, 48, 50, 60, 70, 80, 90, 95, 105, 110])
        / 100,
    )
    ends = []
    for temperature in heats.tolist():
        dynamics = hop.Asynchronous(temperature=temperature, max_steps=100)
        ends.append(hop.HopfieldNetwork(hop.Hebbian(patterns), None, dynamics)(starts) @ patterns.T)
    pure, mixed = torch.stack(ends).unbind(1)
    melting, weakest = theory.mixture_temperature(3), mixed.amin(1) / 100_000
    fine, cold = torch.linspace(0, 1.1, 221), torch.linspace(0, melting, 50)
    left.plot(fine, theory.retrieval_overlap(0, fine), label="pure pattern")
    left.plot(cold, theory.mixture_overlap(3, cold), label="mixture")
    left.plot(heats, pure[:, 0] / 100_000, "C0.", heats, weakest, "C1.")
    left.axvline(melting, color="0.4", ls="--")
    left.set(xlabel="temperature", ylabel="overlap (the weakest of three)")
    left.legend()

    counts, shares = (2, 3, 4, 6, 8, 12, 16, 24, 32), []
    for count in counts:
        memory = hop.AssociativeMemory(4000).store(hop.patterns.random(count, 4000))
        shares.append(analysis.classify(memory(hop.patterns.random(500, 4000)), memory).shares())
    right.stackplot(
        counts, *([s[kind] for s in shares] for kind in shares[0]), labels=list(shares[0])
    )
    right.set(xlabel="patterns stored", ylabel="share of random states", xlim=(2, 32), ylim=(0, 1))
    right.legend(fontsize="small")
    fewest = min(share["pattern"] + share["reversed"] for share in shares[: counts.index(8) + 1])
    return [
        Row(
            "Overlap of a 3-mixture",
            "",
            f"{theory.mixture_overlap(3):.3f}",
            f"{weakest[0]:.3f}",
            "T=0",
        ),
        Row(
            "Melting point of a 3-mixture",
            "",
            f"{melting:.4f}",
            f"{heats[weakest > 0.2].max():.2f}",
            "the last T that it survives for 100 sweeps, N=100,000",
            "Close to the melting point the barrier is low, and thermal noise crosses it.",
        ),
        Row(
            "Random states that end in ± a pattern",
            "over 20%",
            "",
            f"{fewest:.0%}",
            "the least for p ≤ 8",
        ),
    ]


def multilevel(figure: Figure) -> list[Row]:
    """Fleisher: the capacity of multi-level neurons.

    The share of random patterns with levels ±1 and ±3 that are exact fixed points. Dashed lines
    mark Fleisher's formula.
    """
    figure.set_size_inches(7, 3.6)
    ax, memory = figure.subplots(), partial(hop.AssociativeMemory, rule="multilevel")
    for colour, (size, step) in enumerate(((1000, 1), (2000, 2))):
        loads = torch.arange(1, 13) * step / size
        curve = analysis.capacity_curve(size, loads, memory=memory, trials=6, min_overlap=1)
        plot.capacity(
            curve._replace(x=curve.x * size), label=f"N = {size}", xlabel="patterns", ax=ax
        )
        formula = theory.multilevel_capacity(size, (-3, -1, 1, 3))
        ax.axvline(formula, color=f"C{colour}", ls="--")
    measured = analysis.Estimate(*(size * end for end in curve.crossing()))
    return [
        Row(
            "Multi-level capacity",
            "N ΔY² / (16 A² ln N)",
            f"{formula:.2f}",
            interval(measured, 1),
            "N=2000; half of the patterns are fixed points",
            "The formula is a guarantee that takes the worst ratio of levels for every term.",
        )
    ]
