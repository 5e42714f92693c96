"""Glauber sampling beside the Gibbs mode of dwave-samplers."""

import dimod
import numpy as np
import torch
from dwave.samplers import SimulatedAnnealingSampler

import torch_hopfield as hop

from .harness import Setting, at_least, at_most, heading, note, side_by_side

SIZE, CHAINS, SWEEPS, TEMPERATURE = 1024, 32, 100, 0.8


def run(setting: Setting) -> None:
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
