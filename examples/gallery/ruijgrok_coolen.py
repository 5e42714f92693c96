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
    column follows one run in time. At a low temperature the limit cycle stays long near each
    pattern and each reversed pattern, and passes quickly between them.
    """
    figure.set_size_inches(12, 8.4)
    patterns, rows = hop.patterns.random(2, 100_000), []
    starts = torch.tensor([[0.5, 0.1], [-0.05, 0.2], [-0.3, -0.6], [0.1, -0.25]])
    for axes, (name, mixing) in zip(figure.subplots(3, 4), MIXINGS.items(), strict=True):
        couplings, cues = hop.Hebbian(patterns, mixing), spins(starts @ patterns)
        for ax, temperature in zip(axes, (0.1, 0.8, 1.2), strict=False):
            runs = glauber(couplings, cues, temperature, 15) @ patterns.T / 100_000
            plot.flow(mixing, temperature=temperature, runs=runs, ax=ax)
            ax.set_title(f"A = {mixing}, T = {temperature}", size=10)
        heat, end = (0.02, 30) if name == "limit cycle" else (0.5, 10)
        run = glauber(couplings, cues[0], heat, end) @ patterns.T / 100_000
        times = torch.arange(10 * end + 1) / 10
        flow = theory.overlap_flow(run[0], times, mixing=mixing, temperature=heat)
        plot.overlaps(run, flow, ax=axes[3]).set_title(f"T = {heat}", size=10)
        axes[3].set_ylim(-1.05, 1.45)
        axes[3].legend(loc="upper center", ncols=2, fontsize="x-small")
        predicted, measured = (f"({q[-1, 0]:.3f}, {q[-1, 1]:.3f})" for q in (flow, run))
        method = f"N=100,000, T={heat}; never more than {(run - flow[::10]).abs().max():.3f} apart"
        cycles = name == "limit cycle"
        drift = "Nothing restores the phase on a cycle, so noise shifts it." if cycles else ""
        rows.append(Row(f"Overlaps at t={end}, {name}", "", predicted, measured, method, drift))
    return rows


def line(figure: Figure) -> list[Row]:
    """Ruijgrok and Coolen, figures 3 and 4: metastable plateaus on a line, and their decay.

    A box kernel of unit width at K = 2, with the paper's boundary: z is odd about 0, and tends to
    the positive solution of z = tanh Kz on the right. An unbiased random start soon forms plateaus
    (left). They take far longer to give way to the stable state, a single kink (right). Of 32
    starts, this is the one that decays last within t = 1,000. Each dot averages 50 neurons in 32
    runs. These join the theory at t = 4, because before that their noise would decide where the
    plateaus form.
    """
    level, coarse, fine = float(theory.retrieval_overlap(0, 0.5)), 41, 411
    noise = (torch.rand(32, 16) - 0.5).repeat_interleave(10, 1)
    starts, times = torch.nn.functional.pad(noise, (0, 80), value=level), torch.arange(1, 101) * 10
    settings = {"temperature": 0.5, "boundary": "odd", "dt": 0.25}
    flows = theory.field_flow(starts, times, kernel=theory.box_kernel(coarse), **settings)
    lives = (flows.amin(-1) < -level / 2).sum(0)
    chosen = int(torch.where(lives < len(times), lives, 0).argmax())
    left, right = figure.subplots(1, 2)

    start, kernel = starts[chosen].repeat_interleave(10), theory.box_kernel(fine)
    early, z = theory.field_flow(start, [4, 10], kernel=kernel, **settings)
    ring = torch.cat([early, early.flip(0), -early, -early.flip(0)])
    runs = glauber(hop.Local(kernel, len(ring)), spins(ring.expand(32, -1)), 0.5, 6)
    mean, x = runs[-1, :, : len(z)].mean(0), torch.arange(len(z)) / fine
    left.plot(x, start, color="0.8", label="start")
    left.plot(x, z, label="theory")
    left.plot(x[25::50], mean.view(-1, 50).mean(1), ".", label="simulation")
    left.set(title="figure 3: metastable, t = 10", xlabel="x", ylabel="z")
    life = int(lives[chosen])
    for moment in sorted({0, life // 2, life - 1, min(life + 1, len(times) - 1)}):
        right.plot(x[::10], flows[moment, chosen], label=f"t = {times[moment]}")
    right.set(title="figure 4: decay to the stable state (theory)", xlabel="x")
    left.legend(loc="lower right")
    right.legend(loc="lower right")
    heights = f"{level:.4f}", f"{mean[-400:].mean():.4f}"
    counts = f"{int((lives > 0).sum())} at t=10, {int((lives == len(times)).sum())} at t=1,000"
    return [
        Row("Plateau at K=2", "z = tanh 2z", *heights, "the far end of the line"),
        Row("Starts with a reversed plateau", "", counts, "", "of 32 unbiased starts"),
    ]


def wavelength(figure: Figure) -> list[Row]:
    """Ruijgrok and Coolen, equation 3.13: the shortest wave that grows.

    With a Gaussian kernel of rms radius σ in three dimensions, a faint wave grows if it is longer
    than Λ = σ π √(2/3) / √ln(1/T). A plane wave feels only the kernel's profile along its
    direction, so the network here is a ring of 4,000 graded neurons with that profile.
    """
    size, radius = 4000, 8.0
    profile = (-1.5 * (torch.arange(-25, 26) / radius).square()).softmax(0)
    counts = torch.arange(20, 340)
    waves = 1e-3 * torch.cos(2 * torch.pi * counts[:, None] * torch.arange(size) / size)

    def shortest(temperature: float) -> float:
        dynamics = hop.Continuous(form="rate", dt=0.25, max_steps=4, tol=0)
        network = hop.HopfieldNetwork(
            hop.Local(profile, size), hop.Graded(gain=1 / temperature), dynamics
        )
        return size / int(counts[network(waves).norm(dim=1) > waves.norm(dim=1)].max()) / radius

    figure.set_size_inches(6, 3.6)
    ax, smooth = figure.subplots(), torch.linspace(0.08, 0.95, 200)
    measured = {tenths / 10: shortest(tenths / 10) for tenths in range(1, 10)}
    ax.plot(smooth, theory.shortest_unstable_wavelength(smooth), label="equation 3.13")
    ax.plot(list(measured), list(measured.values()), "o", label="network")
    ax.set(xlabel="T", ylabel="Λ / σ", ylim=(0, None))
    ax.legend()
    values = f"{theory.shortest_unstable_wavelength(0.5):.3f}", f"{measured[0.5]:.3f}"
    return [Row("Shortest growing wave at T=0.5", "equation 3.13", *values, "in units of σ")]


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
