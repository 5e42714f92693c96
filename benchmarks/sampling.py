"""Glauber sampling beside the Gibbs modes of dwave-samplers and peapods."""

import dimod
import numpy as np
import peapods
import torch
from dwave.samplers import SimulatedAnnealingSampler
from torch import Tensor

import torch_hopfield as hop

from .harness import Setting, at_least, at_most, heading, note, report, side_by_side

SIZE, CHAINS, SWEEPS, TEMPERATURE = 1024, 32, 100, 0.8


def _glass(setting: Setting) -> None:
    heading(
        f"Glauber sampling, dense Gaussian N={SIZE}, T={TEMPERATURE}, {CHAINS} × {SWEEPS} sweeps"
    )
    upper = torch.randn(SIZE, SIZE).triu(1) / SIZE**0.5
    model = dimod.BinaryQuadraticModel(np.zeros(SIZE), -upper.double().numpy(), 0.0, dimod.SPIN)
    dynamics = hop.Asynchronous("sequential", temperature=TEMPERATURE, max_steps=SWEEPS)
    network = hop.HopfieldNetwork(hop.Dense(upper + upper.T), None, dynamics).to(setting.device)
    start = hop.patterns.random(CHAINS, SIZE, device=setting.device)
    times = side_by_side(
        5,
        ours=lambda: network(start),
        dwave=lambda: SimulatedAnnealingSampler().sample(
            model,
            num_reads=CHAINS,
            beta_schedule_type="custom",
            beta_schedule=[1 / TEMPERATURE] * SWEEPS,
            proposal_acceptance_criteria="Gibbs",
        ),
    )
    energies = {
        "ours": float(network.energy(times["ours"].result).mean()) / SIZE,
        "dwave": float(times["dwave"].result.record.energy.mean()) / SIZE,
    }
    for name, energy in energies.items():
        note(name, f"{times[name].seconds * 1e3:.0f} ms, energy per neuron {energy:.4f}")
    at_most("difference in energy per neuron", abs(energies["ours"] - energies["dwave"]), 0.01, "")
    at_least("speed over dwave-samplers", times["dwave"].seconds / times["ours"].seconds, 10)


def _checkerboard_loop(spins: Tensor, temperature: float) -> Tensor:
    sites = torch.arange(spins.shape[-1], device=spins.device)
    black = (sites[:, None] + sites) % 2 == 0
    for colour in [black, ~black] * SWEEPS:
        field = spins.roll(1, -1) + spins.roll(-1, -1) + spins.roll(1, -2) + spins.roll(-1, -2)
        up = torch.rand_like(field) < torch.sigmoid(2 * field / temperature)
        spins = torch.where(colour, 2.0 * up - 1, spins)
    return spins


def _lattice(chains: int, target: float, device: torch.device) -> None:
    side, temperature = 256, 3.0
    heading(f"The Ising model on {side} × {side}, T={temperature}, {chains} × {SWEEPS} sweeps")
    couplings = hop.Local([[0, 1, 0], [1, 0, 1], [0, 1, 0]], (side, side))
    dynamics = hop.Blocks(temperature=temperature, max_steps=SWEEPS)
    network = hop.HopfieldNetwork(couplings, None, dynamics).to(device)
    start = hop.patterns.random(chains, side**2, device=device)
    peer = peapods.Ising((side, side), temperatures=np.array([temperature]), n_replicas=chains)
    ours, theirs = report(
        side_by_side(
            5, ours=lambda: network(start), peapods=lambda: peer.sample(SWEEPS, sweep_mode="gibbs")
        )
    )
    report(
        side_by_side(1, loop=lambda: _checkerboard_loop(start.view(-1, side, side), temperature))
    )
    energy = float(network.energy(ours.result).mean()) / side**2
    # peapods reports the energy with the other sign.
    difference = abs(abs(energy) - abs(float(theirs.result["energies"][0])))
    at_most("difference in energy per neuron", difference, 0.02, "")
    at_least("speed over peapods", theirs.seconds / ours.seconds, target)


def _watched_lattice(device: torch.device) -> None:
    heading(f"The same, one chain, watched after each of {SWEEPS} sweeps")
    couplings = hop.Local([[0, 1, 0], [1, 0, 1], [0, 1, 0]], (256, 256))
    network = hop.HopfieldNetwork(couplings, None, hop.Blocks(temperature=3.0, max_steps=SWEEPS))
    network, start = network.to(device), hop.patterns.random(1, 256**2, device=device)
    plain, called, recorded = report(
        side_by_side(
            9,
            unwatched=lambda: network(start),
            callback=lambda: network.run(start, callback=lambda state: None),
            record=lambda: network.run(start, record=True),
        )
    )
    at_most("time with an empty callback", called.seconds / plain.seconds, 2)
    at_most("time when recorded", recorded.seconds / plain.seconds, 2)


def _boltzmann_machine(device: torch.device) -> None:
    heading("Gibbs sampling on Layered([784, 256]), 128 chains, 50 steps")
    layers = hop.Layered([784, 256], device=device).requires_grad_(False)
    network = hop.HopfieldNetwork(layers, None, hop.Blocks(temperature=1.0, max_steps=50))
    start, weight = hop.patterns.random(128, layers.size, device=device), layers.links[0].weight

    def loop() -> Tensor:
        visible = start[:, :784]
        for _ in range(50):
            hidden = torch.bernoulli(torch.sigmoid(2 * visible @ weight.T)) * 2 - 1
            visible = torch.bernoulli(torch.sigmoid(2 * hidden @ weight)) * 2 - 1
        return torch.cat([visible, hidden], 1)

    ours, plain = report(side_by_side(7, ours=lambda: network(start), loop=loop))
    energies = [float(network.energy(each.result).mean()) for each in (ours, plain)]
    at_most("relative difference in energy", abs(energies[0] / energies[1] - 1), 0.05, "")
    at_least("speed over the loop", plain.seconds / ours.seconds, 1)


def run(setting: Setting) -> None:
    _glass(setting)
    _lattice(1, 5, setting.device)
    _lattice(32, 10, setting.device)
    _watched_lattice(setting.device)
    _boltzmann_machine(setting.device)
