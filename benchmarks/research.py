"""Potts sites, dreams, rectified powers and a user's own rule, beside plain loops."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

import torch_hopfield as hop

from .harness import Setting, at_most, heading, note, report, side_by_side


@numba.njit
def _potts_loop(rows: np.ndarray, blocks: np.ndarray, states: np.ndarray) -> np.ndarray:
    """`rows` `(M, q, p)` are the centred patterns, and `states` `(B, M)` name each site's state."""
    sites, q, count = rows.shape
    for state in states:
        overlaps, moved = np.zeros(count, np.int32), True
        for site in range(sites):
            overlaps += rows[site, state[site]]
        while moved:
            moved = False
            for site in np.random.permutation(sites):
                old, best, peak = state[site], 0, -np.inf
                for a in range(q):
                    field = -blocks[site, a, old]
                    for k in range(count):
                        field += rows[site, a, k] * overlaps[k]
                    if field > peak or (field == peak and a == old):
                        best, peak = a, field
                if best != old:
                    overlaps += rows[site, best] - rows[site, old]
                    state[site], moved = best, True
    return states


def _potts_in_torch(rows: Tensor, blocks: Tensor, states: Tensor) -> Tensor:
    overlaps = rows[torch.arange(len(rows)), states].sum(1)
    while True:
        before = states.clone()
        for site in torch.randperm(len(rows)).tolist():
            old = states[:, site].clone()
            states[:, site] = (overlaps @ rows[site].T - blocks[site, old]).argmax(1)
            overlaps += rows[site, states[:, site]] - rows[site, old]
        if torch.equal(before, states):
            return states


def _potts(cues: int, device: torch.device) -> None:
    heading(f"Potts recall, q=3, 1,000 sites, 300 patterns, {cues} cues")
    neurons = hop.Potts(3)
    patterns = neurons.random(300, 1000).to(device)
    memory = hop.AssociativeMemory((1000, 3), neurons=neurons, device=device).store(patterns)
    noisy, rows = neurons.corrupt(patterns[:cues], 0.1), (3 * patterns - 1).permute(1, 2, 0)
    blocks, named = rows @ rows.mT, noisy.argmax(-1)
    arrays = [x.int().contiguous().cpu().numpy() for x in (rows, blocks, named)]
    times = side_by_side(
        11,
        ours=lambda: memory(noisy).argmax(-1),
        numba_loop=lambda: _potts_loop(*arrays[:2], arrays[2].copy()),
        loop=lambda: _potts_in_torch(rows, blocks, named.clone()),
    )
    ours, plain, _ = report(times)
    goals = patterns[:cues].argmax(-1).cpu()
    right = [(torch.as_tensor(t.result).cpu() == goals).float().mean() for t in times.values()]
    note("sites right", "; ".join(f"{share:.3f}" for share in right))
    at_most("time over the Numba loop's", ours.seconds / plain.seconds, 1)


@numba.njit(fastmath=True)
def _dream_loop(weight: np.ndarray, dreams: int) -> np.ndarray:
    size = len(weight)
    for _ in range(dreams):
        state, moved = np.sign(np.random.rand(size) - 0.5), True
        field = weight @ state
        while moved:
            moved = False
            for i in np.random.permutation(size):
                if field[i] * state[i] < 0:
                    state[i], moved = -state[i], True
                    for j in range(size):
                        field[j] += 2 * state[i] * weight[i, j]
        for i in range(size):
            for j in range(size):
                weight[i, j] -= 0.01 / size * state[i] * state[j]
            weight[i, i] = 0
    return weight


def _dreams() -> None:
    heading("5,000 dreams, N=200, p=60")
    patterns = hop.patterns.random(60, 200)
    hebb = hop.rules.hebb(patterns).double().numpy()
    times = side_by_side(
        5,
        ours=lambda: hop.rules.unlearning(patterns, 5000),
        numba_loop=lambda: torch.from_numpy(_dream_loop(hebb.copy(), 5000)).float(),
    )
    ours, plain = report(times)
    least = [(patterns @ t.result * patterns).min() for t in times.values()]
    note("least stabilities", "; ".join(f"{each:.3f}" for each in least))
    at_most("time over the Numba loop's", ours.seconds / plain.seconds, 2)


def _rectified(device: torch.device) -> None:
    heading("A cubic memory, N=1024, p=100, 256 cues")
    patterns = hop.patterns.random(100, 1024, device=device)
    cues = hop.patterns.corrupt(patterns[torch.arange(256) % 100], 0.15)
    plain, rectified = (
        hop.DenseMemory(1024, rectified=flag, device=device).store(patterns)
        for flag in (False, True)
    )
    first, second = report(
        side_by_side(9, plain=lambda: plain(cues), rectified=lambda: rectified(cues))
    )
    note("equal results", str(torch.equal(first.result, second.result)))
    at_most("time over that of Power(3)", second.seconds / first.seconds, 1.5)


def _update(weight: Tensor, pattern: Tensor) -> Tensor:
    return (weight + torch.outer(pattern, pattern) / len(pattern)).fill_diagonal_(0)


def _one_more(size: int, device: torch.device) -> None:
    heading(f"One more pattern by a user's update, N={size}")
    patterns: Any = hop.patterns.random(size // 20 + 22, size, device=device)
    memory = hop.AssociativeMemory(size, hop.rules.hebb, update=_update, device=device)
    weight, later = memory.store(patterns[22:]).couplings.dense(), iter(patterns)
    stored, alone = report(
        side_by_side(
            21, store=lambda: memory.store(next(later)), update=lambda: _update(weight, patterns[0])
        )
    )
    at_most("time over the update's", stored.seconds / alone.seconds, 5)


def run(setting: Setting) -> None:
    for cues in (1, 32):
        _potts(cues, setting.device)
    _dreams()
    _rectified(setting.device)
    for size in (400, 1024):
        _one_more(size, setting.device)
