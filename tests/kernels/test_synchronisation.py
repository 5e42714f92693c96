"""On an accelerator, every value that Python reads from a tensor waits for the device."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torch_hopfield as hop

READS = {
    "item",
    "tolist",
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
    "equal",
    "nonzero",
    "cpu",
}


class CountReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in READS
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "dynamics", [hop.Asynchronous(backend="torch"), hop.Synchronous(), hop.Continuous()], ids=str
)
def test_a_run_reads_at_most_once_per_step(dynamics):
    ring = hop.Transformation.shift(8, 1).dense()
    couplings = hop.Dense(4 * (ring - ring.T)) + hop.Sparse(ring) + hop.Hebbian(torch.ones(1, 8))
    network, counts = hop.HopfieldNetwork(couplings, hop.Graded(), dynamics), []
    for steps in (2, 6):
        dynamics.max_steps = steps
        with CountReads() as reads:
            result = network.run(torch.randn(20, 8))
        assert result.steps.max() == steps
        counts.append(reads.count)
    assert 0 < counts[1] - counts[0] <= 4
