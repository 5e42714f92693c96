"""Synchronous, continuous and invariant runs, beside the plain torch loops that they replace."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torch_hopfield as hop

from .harness import Setting, at_least, at_most, heading, report, side_by_side
from .recall import noisy_cues

SIZE, COUNT = 1024, 100


def _synchronous(device: torch.device) -> None:
    heading(f"Synchronous recall, N={SIZE}, p={COUNT}")
    patterns, _, cues = noisy_cues(SIZE, COUNT, device)
    network = hop.HopfieldNetwork(hop.Hebbian(patterns), None, hop.Synchronous())
    result = network.run(cues)
    steps = int(result.steps.max())

    def loop() -> Tensor:
        state = cues
        for _ in range(steps):
            state = torch.addmm(state, state @ patterns.T, patterns, beta=0.5 - COUNT).sign_()
        return state

    in_torch = hop.HopfieldNetwork(network.couplings, None, hop.Synchronous(backend="torch"))
    ours, portable, plain = report(
        side_by_side(21, ours=lambda: network(cues), portable=lambda: in_torch(cues), loop=loop)
    )
    at_most("the portable engine's time over the loop's", portable.seconds / plain.seconds, 1.3)
    # The loop goes on through a two-cycle, and may end in its other state.
    differing = (ours.result != plain.result)[result.converged].sum()
    at_most("differing entries at fixed points", float(differing), 0, "")
    at_least(f"speed over the loop of {steps} steps", plain.seconds / ours.seconds, 1.5)


def _continuous(device: torch.device) -> None:
    heading(f"100 Euler steps, N={SIZE}, p={COUNT}")
    patterns, _, cues = noisy_cues(SIZE, COUNT, device)
    dynamics, start, gain = hop.Continuous(tol=0, max_steps=100), cues / 2, 4.0
    network = hop.HopfieldNetwork(hop.Hebbian(patterns), hop.Graded(gain=gain), dynamics)

    def loop() -> Tensor:
        potential = start.atanh() / gain
        for _ in range(100):
            state = torch.tanh(gain * potential)
            overlaps = state @ patterns.T
            field = torch.addmm(state, overlaps, patterns, beta=-COUNT / SIZE, alpha=1 / SIZE)
            potential.lerp_(field, 0.1)
        return torch.tanh(gain * potential)

    ours, plain = report(side_by_side(11, ours=lambda: network(start), loop=loop))
    at_most("largest difference", float((ours.result - plain.result).abs().max()), 1e-4, "")
    at_least("speed over the loop", plain.seconds / ours.seconds, 1.5)


def _sparse(device: torch.device) -> None:
    size, links, steps, random = 100_000, 20, 20, np.random.default_rng(0)
    heading(f"{steps} synchronous steps of one sample, N={size}, {links} random links a neuron")
    places, values = random.integers(size, size=(2, size * links)), random.normal(size=size * links)
    weight = scipy.sparse.csr_matrix((values.astype(np.float32), places), (size, size))
    dynamics, cue = hop.Synchronous(max_steps=steps), hop.patterns.random(1, size)[0]
    network = hop.HopfieldNetwork(hop.Sparse(weight), None, dynamics).to(device)

    def loop() -> np.ndarray:
        state = cue.numpy()
        for _ in range(steps):
            state = np.sign(weight @ state)
        return state

    ours, plain = report(side_by_side(11, ours=lambda: network(cue.to(device)), scipy=loop))
    at_most(
        "share of differing entries", (ours.result.cpu().numpy() != plain.result).mean(), 0.01, ""
    )
    at_least("speed over SciPy's product and sign", plain.seconds / ours.seconds, 1)


def _invariant(device: torch.device) -> None:
    heading(f"InvariantMemory.recognize, 64 shifted cues, N={SIZE}, p=10")
    patterns = hop.patterns.random(10, SIZE, device=device)
    memory = hop.InvariantMemory(SIZE, hop.Transformation.shift(SIZE, 1)).to(device).store(patterns)
    shifts = torch.randint(SIZE, (64,)).tolist()
    moved = torch.stack([patterns[k % 10].roll(-shift) for k, shift in enumerate(shifts)])
    cues = hop.patterns.corrupt(moved, 0.1)
    steps = int(memory.run(cues).steps.max())

    def loop() -> Tensor:
        state = cues
        for _ in range(steps):
            field = torch.addmm(state, state @ patterns.T, patterns, beta=-9.5)
            state = field.add_(state.roll(1, -1), alpha=SIZE / 2).sign_()
        return state

    ours, plain = report(side_by_side(11, ours=lambda: memory.recognize(cues).state, loop=loop))
    at_most("differing entries", float((ours.result != plain.result).sum()), 0, "")
    at_least(f"speed over the loop of {steps} steps", plain.seconds / ours.seconds, 5)


def run(setting: Setting) -> None:
    _synchronous(setting.device)
    _continuous(setting.device)
    _sparse(setting.device)
    _invariant(setting.device)
