"""Driven runs and tempering, beside the loops in NumPy, torch and Numba that they replace."""

import math

import numba
import numpy as np
import torch
from torch import Tensor

import torch_hopfield as hop

from .harness import Setting, at_least, at_most, heading, note, report, side_by_side, timed

RING, STEPS, DT = 256, 4000, 0.05


def _ring(samples: int, steps: int, device: torch.device) -> None:
    heading(f"A ring of {RING} ReLU neurons, {samples} × {steps} driven Euler steps")
    angles = torch.arange(RING, device=device) * 2 * math.pi / RING
    weight = (3 * (angles[:, None] - angles).cos() - 2) / RING
    times = torch.arange(steps, device=device)[:, None] * DT
    inputs, start = (
        1 + 0.3 * (angles - 0.05 * times).cos(),
        torch.rand(samples, RING, device=device),
    )
    dynamics = hop.Continuous(dt=DT, form="rate")
    network = hop.HopfieldNetwork(hop.Dense(weight), hop.Graded("relu"), dynamics)
    matrix, rows, first = (x.cpu().numpy() for x in (weight, inputs, start[0]))

    def in_numpy() -> Tensor:
        state = first.copy()
        for row in rows:
            state += DT * (np.maximum(matrix @ state + row, 0) - state)
        return torch.from_numpy(state)

    def in_torch() -> Tensor:
        state = start.clone()
        for row in inputs:
            state.lerp_(torch.addmm(row, state, weight.T).relu_(), DT)
        return state.cpu()

    loop = in_numpy if samples == 1 else in_torch
    ours, plain = report(side_by_side(5, ours=lambda: network(start, inputs=inputs), loop=loop))
    at_most("largest difference", float((ours.result.cpu() - plain.result).abs().max()), 1e-3, "")
    at_least("speed over the loop", plain.seconds / ours.seconds, 3 if samples == 1 else 1.3)


@numba.njit
def _plain_tempering(weight: np.ndarray, betas: np.ndarray, steps: int) -> np.ndarray:
    states, energies = np.ones((len(betas), len(weight))), np.empty((steps, len(betas)))
    fields, holders = states @ weight, np.arange(len(betas))
    for step in range(steps):
        for rung, sample in enumerate(holders):
            state, field = states[sample], fields[sample]
            for i in range(len(weight)):
                if np.random.random() * (1 + np.exp(2 * betas[rung] * state[i] * field[i])) < 1:
                    state[i] = -state[i]
                    for j in range(len(weight)):
                        field[j] += 2 * state[i] * weight[i, j]
            energies[step, rung] = -0.5 * (state @ field)
        own = energies[step]
        for a in range(len(betas) - 1):
            if np.random.random() < np.exp((betas[a] - betas[a + 1]) * (own[a] - own[a + 1])):
                holders[a], holders[a + 1] = holders[a + 1], holders[a]
                own[a], own[a + 1] = own[a + 1], own[a]
    return energies


def _tempering(size: int, steps: int, device: torch.device) -> None:
    heading(f"Tempering a glass of {size} spins at 12 temperatures, {steps} sweeps with swaps")
    upper, ladder = torch.randn(size, size).triu(1) / size**0.5, np.geomspace(0.4, 2, 12)
    network = hop.HopfieldNetwork(hop.Dense(upper + upper.T), None, hop.Asynchronous("sequential"))
    network, start = network.to(device), torch.ones(size, device=device)
    times = side_by_side(
        7,
        ours=lambda: (
            hop.analysis.temper(network, start, ladder, steps=steps).energies.cpu().numpy()
        ),
        loop=lambda: _plain_tempering((upper + upper.T).double().numpy(), 1 / ladder, steps),
    )
    ours, plain = report(times)
    difference = np.abs((ours.result - plain.result)[steps // 2 :].mean(0)).max() / size
    at_most("difference in energy per neuron", float(difference), 0.02, "")
    at_least("speed over the Numba loop", plain.seconds / ours.seconds, 1)


def _ground_states(device: torch.device) -> None:
    heading("The lowest energy of a sparse glass of 800 spins, by annealing and by tempering")
    upper = ((torch.rand(800, 800) < 0.02) * torch.randn(800, 800).sign()).triu(1).to(device)
    network, start = (
        hop.HopfieldNetwork(hop.Sparse(upper + upper.T)),
        torch.ones(2, 800, device=device),
    )
    (annealed,) = side_by_side(1, annealing=lambda: hop.optimize.ising(upper + upper.T)).values()
    trial = hop.analysis.temper(network, start, steps=1)
    pace = timed(lambda: hop.analysis.temper(network, trial, steps=100)).seconds / 100
    tempered = hop.analysis.temper(network, trial, steps=math.ceil(annealed.seconds / pace))
    lowest = annealed.result.objective, float(tempered.energies.min())
    note(f"in {annealed.seconds:.2f} s", "annealing {:g}, tempering {:g}".format(*lowest))


def run(setting: Setting) -> None:
    _ring(1, STEPS, setting.device)
    _ring(256, STEPS, setting.device)
    _tempering(16, 20_000, setting.device)
    _tempering(128, 2000, setting.device)
    _ground_states(setting.device)
