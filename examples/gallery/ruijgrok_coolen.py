"""Ruijgrok and Coolen, "Generalized Hopfield models for neural networks" (1989)."""

import torch
from matplotlib.figure import Figure
from table import Row
from torch import Tensor

import torch_hopfield as hop
from torch_hopfield import plot, theory

MIXINGS = {
    "retrieval": [[1, 0], [0, 1]],
    "mixture": [[0, -1], [-1, 0]],
    "limit cycle": [[1, -1], [1, 1]],
}


def spins(means: Tensor) -> Tensor:
    return torch.where(2 * torch.rand_like(means) - 1 < means, 1.0, -1.0)


def glauber(couplings: hop.Couplings, start: Tensor, temperature: float, steps: int) -> Tensor:
    dynamics = hop.Asynchronous("poisson", temperature=temperature, max_steps=steps)
    return hop.HopfieldNetwork(couplings, None, dynamics).run(start, record=True).trajectory


def overlap_flow(figure: Figure) -> list[Row]:
    """Ruijgrok and Coolen, figure 2: the flow of two overlaps.

    Each row is one mixing matrix, with four runs of 100,000 neurons on the predicted flow. The last
    column follows one run in time.
    """
    figure.set_size_inches(12, 8.4)
    patterns, rows = hop.patterns.random(2, 100_000), []
    starts = torch.tensor([[0.5, 0.1], [-0.05, 0.2], [-0.3, -0.6], [0.1, -0.25]])
    for axes, (name, mixing) in zip(figure.subplots(3, 4), MIXINGS.items(), strict=True):
        couplings, cues = hop.Hebbian(patterns, mixing), spins(starts @ patterns)
        for ax, temperature in zip(axes, (0.3, 0.8, 1.2), strict=False):
            runs = glauber(couplings, cues, temperature, 15) @ patterns.T / 100_000
            plot.flow(mixing, temperature=temperature, runs=runs, ax=ax)
            ax.set_title(f"A = {mixing}, T = {temperature}", size=10)
        run = glauber(couplings, cues[0], 0.5, 10) @ patterns.T / 100_000
        flow = theory.overlap_flow(run[0], torch.arange(101) / 10, mixing=mixing, temperature=0.5)
        plot.overlaps(run, flow, ax=axes[3]).set_title("T = 0.5", size=10)
        predicted, measured = (f"({q[-1, 0]:.3f}, {q[-1, 1]:.3f})" for q in (flow, run))
        method = f"N=100,000, T=0.5; never more than {(run - flow[::10]).abs().max():.3f} apart"
        drift = "Nothing restores the phase on a cycle, so noise shifts it." * (
            name == "limit cycle"
        )
        rows.append(Row(f"Overlaps at t=10, {name}", "", predicted, measured, method, drift))
    return rows


def line(figure: Figure) -> list[Row]:
    """Ruijgrok and Coolen, figures 3 and 4: plateaus and a kink on a line.

    A box kernel of unit width at K = 2. A random start soon forms metastable plateaus. With an odd
    boundary the stable state is one kink. Each dot averages 50 neurons in 32 runs; noise moves the
    walls, and wipes out the narrowest plateau in some runs.
    """
    width, settings = 401, {"kernel": theory.box_kernel(401), "temperature": 0.5}
    rough = (torch.rand(20) - 0.5).repeat_interleave(400)
    leaning = (torch.rand(10) - 0.2).repeat_interleave(200)
    ring = torch.cat([leaning, leaning.flip(0), -leaning, -leaning.flip(0)])
    cases = ("figure 3", rough, rough, "periodic"), ("figure 4", leaning, ring, "odd")
    for ax, (title, start, whole, boundary) in zip(figure.subplots(1, 2), cases, strict=True):
        z = theory.field_flow(start, [15], boundary=boundary, dt=0.25, **settings)[0]
        couplings = hop.Local(settings["kernel"], len(whole))
        mean = glauber(couplings, spins(whole.expand(32, -1)), 0.5, 15)[-1, :, : len(z)].mean(0)
        x = torch.arange(len(z)) / width
        ax.plot(x, start, color="0.8", label="start")
        ax.plot(x, z, label="theory")
        ax.plot(x[25::50], mean.view(-1, 50).mean(1), ".", label="simulation")
        ax.set(title=f"{title}: {boundary} boundary, t = 15", xlabel="x", ylabel="z")
    ax.legend()
    heights = f"{z[-800:].mean():.4f}", f"{mean[-800:].mean():.4f}"
    return [Row("Plateau at K=2", "z = tanh 2z", *heights, "the far end of the kink")]


def plane(figure: Figure) -> list[Row]:
    """Ruijgrok and Coolen, figure 5: domains in a plane.

    A periodic 50 × 50 lattice at K = 1.08 with a 3 × 3 box kernel, from a random start. A network
    of graded neurons obeys the same equation as the theory. The free energy only falls.
    """
    kernel, start, times = theory.box_kernel(3, 2), torch.rand(50, 50) * 2 - 1, torch.arange(81)
    z = theory.field_flow(start, times, kernel=kernel, temperature=1 / 1.08)
    dynamics = hop.Continuous(form="rate", method="rk4", dt=0.25, max_steps=320)
    network = hop.HopfieldNetwork(hop.Local(kernel, (50, 50)), hop.Graded(gain=1.08), dynamics)
    state = network(start.flatten()).view(50, 50)
    left, middle, right = figure.subplots(1, 3)
    plot.field(z[-1], ax=left).set_title("theory, t = 80")
    plot.field(state, ax=middle).set_title("network")
    energies = theory.free_energy(z, kernel=kernel, temperature=1 / 1.08)
    right.plot(times[10:], energies[10:])
    right.set(xlabel="t", ylabel="free energy")
    uniform = theory.retrieval_overlap(0, 1 / 1.08)
    return [
        Row(
            "Height of a domain at K=1.08",
            "",
            f"{uniform:.4f}",
            f"{state.abs().max():.4f}",
            "the largest activity at t=80",
            "The theory's value is that of a uniform state; young domains stay a little lower.",
        ),
        Row("Critical K", "1", f"{1 / theory.critical_temperature(kernel):.4f}", "", "spectrum"),
    ]


def invariance(figure: Figure) -> list[Row]:
    """Ruijgrok and Coolen: the invariant network's dependence on strength and noise.

    1,024 neurons hold ten random patterns and a cyclic shift. A cue locks on only if its overlap,
    1 − 2 · noise, exceeds the strength (dashed). Too weak a transformation cannot carry it there.
    """
    patterns, which = hop.patterns.random(10, 1024), torch.arange(60) % 10
    moved = torch.stack([patterns[k].roll(int(torch.randint(1024, ()))) for k in which])

    def share(strength: float, noise: float) -> float:
        memory = hop.InvariantMemory(1024, hop.Transformation.shift(1024, 1), strength=strength)
        found = memory.store(patterns).recognize(hop.patterns.corrupt(moved, noise))
        return float((found.index == which).float().mean())

    by_strength = {tenths / 10: share(tenths / 10, 0.1) for tenths in range(2, 10)}
    by_noise = {noise: share(0.5, noise) for noise in (0, 0.1, 0.15, 0.2, 0.25, 0.3)}
    panels = (
        (by_strength, "strength, at 10% noise", 0.8),
        (by_noise, "noise, at strength 0.5", 0.25),
    )
    for ax, (shares, label, edge) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.plot(list(shares), list(shares.values()), "o")
        ax.axvline(edge, color="0.4", ls="--")
        ax.set(xlabel=label, ylabel="share recognised")
    good = [strength for strength, found in by_strength.items() if found >= 0.95]
    return [
        Row(
            "Best strength",
            "0.5",
            "",
            ", ".join(map(str, good)),
            "those that recognise 95% of 60 cues",
        ),
        Row(
            "Noise that the invariant network bears",
            "",
            "0.25",
            f"{max(noise for noise, found in by_noise.items() if found >= 0.5)}",
            "the most at which half are recognised",
            "Crosstalk from the other patterns uses up part of the margin.",
        ),
    ]
