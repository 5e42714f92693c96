"""Asynchronous recall beside hopfieldkit, a batched torch loop and one dense product."""

import hopfieldkit
import numba
import numpy as np
import torch
from torch import Tensor

import torch_hopfield as hop

from .harness import Setting, at_least, at_most, heading, note, report, side_by_side, timed

CUES = 256
NOISE = 0.15


def noisy_cues(size: int, count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Random patterns, the one behind each cue, and the cues."""
    patterns = hop.patterns.random(count, size, device=device)
    targets = patterns[torch.arange(CUES) % count]
    return patterns, targets, hop.patterns.corrupt(targets, NOISE)


def torch_loop(weight: Tensor, cues: Tensor) -> Tensor:
    """What one writes without this library: a loop over neurons, batched over cues."""
    state = cues.clone()
    for _ in range(100):
        before = state.clone()
        for neuron in torch.randperm(len(weight)).tolist():
            field = state @ weight[neuron]
            state[:, neuron] = torch.where(field == 0, state[:, neuron], field.sign())
        if torch.equal(state, before):
            break
    return state


def _peer(patterns: Tensor) -> hopfieldkit.HopfieldNetwork:
    return hopfieldkit.HopfieldNetwork(patterns.shape[1]).fit(patterns.cpu().numpy())


def _batch(size: int, count: int, device: torch.device) -> None:
    heading(f"Recall of {CUES} cues with {NOISE:.0%} noise, N={size}, p={count}")
    patterns, targets, cues = noisy_cues(size, count, device)
    memory = hop.AssociativeMemory(size).to(device).store(patterns)
    weight, peer, arrays = hop.rules.hebb(patterns), _peer(patterns), cues.cpu().numpy()
    times = side_by_side(31, ours=lambda: memory(cues), product=lambda: cues @ weight)
    times |= side_by_side(3, loop=lambda: torch_loop(weight, cues))
    times["hopfieldkit"] = timed(lambda: np.stack([peer.recall(cue) for cue in arrays]))
    overlaps = {}
    for name in ("ours", "loop", "hopfieldkit"):
        overlaps[name] = float((torch.as_tensor(times[name].result).cpu() * targets.cpu()).mean())
        note(name, f"{times[name].seconds * 1e3:.2f} ms, mean overlap {overlaps[name]:.4f}")
    ours = times["ours"].seconds
    at_most("overlap short of hopfieldkit's", overlaps["hopfieldkit"] - overlaps["ours"], 0.005, "")
    at_least("speed over hopfieldkit", times["hopfieldkit"].seconds / ours, 400)
    at_least("speed over the torch loop", times["loop"].seconds / ours, 50)
    at_most("time over one dense product", ours / times["product"].seconds, 1)


def _single(device: torch.device) -> None:
    heading("Recall of one cue at a time, N=100, p=5")
    patterns = hop.patterns.random(5, 100, device=device)
    targets = patterns.repeat(40, 1)
    cues = hop.patterns.corrupt(targets, NOISE)
    memory, peer = hop.AssociativeMemory(100).to(device).store(patterns), _peer(patterns)
    rows, arrays = cues.unbind(), list(cues.cpu().numpy())
    times = side_by_side(
        9,
        ours=lambda: [memory(cue) for cue in rows],
        hopfieldkit=lambda: [peer.recall(cue) for cue in arrays],
    )
    for name, (seconds, states) in times.items():
        overlap = (torch.stack([torch.as_tensor(s).cpu() for s in states]) * targets.cpu()).mean()
        note(name, f"{seconds / len(cues) * 1e6:.0f} µs a call, mean overlap {overlap:.4f}")
    at_least("speed over hopfieldkit", times["hopfieldkit"].seconds / times["ours"].seconds, 2)


class _Own(hop.Couplings):
    def __init__(self, weight: Tensor) -> None:
        super().__init__(len(weight))
        self.register_buffer("weight", weight)

    def field(self, state: Tensor) -> Tensor:
        return state @ self.weight.T


def _own_couplings(device: torch.device) -> None:
    heading("A user's own linear couplings under Asynchronous, N=1024, 64 cues")
    patterns, _, cues = noisy_cues(1024, 100, device)
    weight, cues = hop.rules.hebb(patterns), cues[:64]
    own, dense = (hop.HopfieldNetwork(kind(weight)) for kind in (_Own, hop.Dense))
    times = side_by_side(
        15,
        own=lambda: own(cues),
        first_call=lambda: hop.HopfieldNetwork(_Own(weight))(cues),
        dense=lambda: dense(cues),
    )
    later, first, built_in = report(times)
    at_most("time over Dense", later.seconds / built_in.seconds, 5)
    note(
        "the same in the first call, which finds the matrix",
        f"{first.seconds / built_in.seconds:.1f}x",
    )


@numba.njit
def _numba_loop(patterns: np.ndarray, states: np.ndarray) -> np.ndarray:
    count, size = patterns.shape[1:]
    for own, state in zip(patterns, states):  # noqa: B905
        overlaps, moved = (own * state).sum(1), True
        while moved:
            moved = False
            for i in np.random.permutation(size):
                field = -count * state[i]
                for k in range(count):
                    field += own[k, i] * overlaps[k]
                if field * state[i] < 0:
                    state[i], moved = -state[i], True
                    overlaps += 2 * state[i] * own[:, i]
    return states


def _many_networks(device: torch.device) -> None:
    heading("500 Hebbian networks, N=100, p=16, one cue each")
    patterns = hop.patterns.random(500 * 16, 100, device=device).view(500, 16, 100)
    cues = hop.patterns.corrupt(patterns[:, 0], NOISE)
    batch = hop.HopfieldNetwork(hop.Hebbian(patterns))
    singles = [hop.HopfieldNetwork(hop.Hebbian(own)) for own in patterns]
    times = side_by_side(
        15,
        batch=lambda: batch(cues),
        one_by_one=lambda: torch.stack([net(cue) for net, cue in zip(singles, cues, strict=True)]),
        numba_loop=lambda: _numba_loop(patterns.cpu().numpy(), cues.cpu().numpy().copy()),
    )
    together, apart, _ = report(times)
    overlaps = [
        (torch.as_tensor(t.result).cpu() * patterns[:, 0].cpu()).mean() for t in times.values()
    ]
    note("mean overlaps", "; ".join(f"{overlap:.3f}" for overlap in overlaps))
    at_least("speed over one by one", apart.seconds / together.seconds, 20)


def run(setting: Setting) -> None:
    _batch(1024, 100, setting.device)
    _batch(4096, 200, setting.device)
    _single(setting.device)
    _own_couplings(setting.device)
    _many_networks(setting.device)
