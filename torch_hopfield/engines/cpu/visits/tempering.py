"""Sweeps of two-level neurons with the swaps of parallel tempering, as `run/swaps.py` has them."""

import math
from typing import Any

import numpy as np

from ....run.swaps import FIRST_SWAP
from ..support.decisions import mix, uniform
from ..support.jit import kernel
from ..support.simd import claim
from .kernel import sweep, take_cues
from .packed_weights import read


@kernel
def advance(
    operator: Any,
    rule: Any,
    batch: Any,
    steps: Any,
    orders: np.ndarray,
    ladder: Any,
    scratch: np.ndarray,
    fresh: bool,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """Take `steps` with the chains not yet claimed. `ladder.energies` starts at the first step."""
    (chains, rungs), drives = ladder.replicas.shape, steps.drives[0]
    while not cancelled[0]:
        chain = claim(claimed)
        if chain >= chains:
            return
        first, replicas = chain * rungs, ladder.replicas[chain]
        if fresh:
            take_cues(operator, batch, first, first + rungs, cancelled)
        for step in range(len(steps.betas)):
            for start in range(first, first + rungs, batch.tile):
                count = min(batch.tile, first + rungs - start)
                for slot in range(count):
                    scratch[slot] = start + slot
                order = orders[min(step, len(orders) - 1), min(start, orders.shape[1] - 1)]
                sweep(
                    operator, rule, batch, steps, step, order, scratch[:count], count * 0, cancelled
                )
            if cancelled[0]:
                return
            energies = ladder.energies[step, chain]
            for rung in range(rungs):
                sample, energy = np.uint32(replicas[rung]), 0.0
                drive = drives[min(replicas[rung], len(drives) - 1)]
                for neuron in range(batch.state.shape[1]):
                    activity = batch.state[sample, neuron]
                    field = read(operator, sample, np.uint32(neuron), activity) / 2.0
                    field += drive[neuron] if len(drive) else 0.0
                    energy += rule.threshold * activity - field * activity
                energies[rung] = energy
                batch.steps[sample] += 1
            for parity in range(2):
                for rung in range(parity, rungs - 1, 2):
                    key = mix(steps.keys[step, 0] + (FIRST_SWAP + rung)) ^ batch.keys[first]
                    draw = uniform(mix(np.int64(key) + steps.keys[step, 1]))
                    colder = ladder.betas[rung] - ladder.betas[rung + 1]
                    if draw < math.exp(min(colder * (energies[rung] - energies[rung + 1]), 0.0)):
                        replicas[rung], replicas[rung + 1] = replicas[rung + 1], replicas[rung]
                        energies[rung], energies[rung + 1] = energies[rung + 1], energies[rung]
                        ladder.swaps[chain, rung] += 1
            for rung in range(rungs):
                batch.sample_betas[replicas[rung]] = ladder.betas[rung]
