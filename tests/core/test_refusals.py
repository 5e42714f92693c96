"""Misuse raises at once, and the message names the cause."""

import math

import pytest
import torch

import torch_hopfield as hop


def network(*parts, **options):
    return hop.HopfieldNetwork(hop.Dense(torch.zeros(3, 3)), *parts, **options)


def ones():
    return torch.ones(3)


CASES = {
    r"shape \(\.\.\., 3\)": lambda: network()(torch.ones(3, 4)),
    "state holds NaN": lambda: network()(ones() * math.nan),
    "external holds NaN or infinity": lambda: network()(ones(), external=ones() * math.inf),
    "weight holds NaN": lambda: hop.Dense([[math.nan]]),
    "state is on meta": lambda: network()(ones().to("meta")),
    "must be real": lambda: network()(ones() * 1j),
    "does not broadcast": lambda: network()(ones(), external=torch.ones(2, 3)),
    "boolean mask": lambda: network()(ones(), clamp=ones()),
    "generator must be": lambda: network().run(ones(), generator=7),
    "bias must be": lambda: network(bias=torch.ones(4)),
    "square matrix": lambda: hop.Dense(torch.ones(2, 3)),
    "is not symmetric": lambda: hop.Dense([[0, 1], [0, 0]], symmetric=True),
    "must be a Couplings": lambda: hop.HopfieldNetwork(torch.eye(3)),
    "Binary itself": lambda: network(hop.Binary),
    "temperature must be at least 0": lambda: hop.Asynchronous(temperature=-1),
    "temperature must be finite": lambda: hop.Synchronous(temperature=[1, math.nan]),
    "2 entries but max_steps=3": lambda: hop.Synchronous(temperature=[1, 0], max_steps=3),
    "max_steps must be at least 1": lambda: hop.Asynchronous(max_steps=0),
    "order must be one of": lambda: hop.Asynchronous("shuffled"),
    "order holds 3": lambda: network(None, hop.Asynchronous([0, 3])),
    "order holds -1": lambda: hop.Asynchronous([-1]),
    "needs an order that is drawn": lambda: hop.Asynchronous("sequential", shared_order=False),
    "couple all neurons": lambda: hop.HopfieldNetwork(hop.Hebbian([[1, 1, 1]]), None, hop.Blocks())(
        ones()
    ),
    "groups hold 2 neurons but": lambda: network(None, hop.Blocks([[0], [1]])),
    "repeated or missing": lambda: hop.Blocks([[0, 1], [1]]),
    "backend must be one of": lambda: hop.Blocks(backend="triton"),
    "dtype must be a floating": lambda: hop.Dense([[0]], dtype=torch.long),
    "tie must be one of": lambda: hop.Binary(tie="up"),
    "gradient must be one of": lambda: network(gradient="exact"),
    "zero for discrete neurons": lambda: network(gradient="implicit"),
    "need graded neurons": lambda: network(hop.Binary(), hop.Continuous()),
    "needs discrete neurons": lambda: network(hop.Graded(), hop.Synchronous(temperature=1)),
    "levels must be a strictly increasing": lambda: hop.Quantized([0, 2, 1]),
    "need 2 thresholds": lambda: hop.Quantized([0, 1, 2], [0.5]),
    "gain must be positive": lambda: hop.Graded(gain=0),
    "dt must be positive": lambda: hop.Continuous(dt=0),
    "exactly once": lambda: hop.Mixed([([0, 1], hop.Binary()), ([1], hop.Graded())]),
    "2 neurons": lambda: network(hop.Mixed([([0, 1], hop.Binary())])),
    "cannot be added": lambda: hop.Dense(torch.eye(2)) + hop.Dense(torch.eye(3)),
    "index holds 3": lambda: hop.Transformation([0, 1, 3]),
    "mixing must have shape": lambda: hop.Hebbian(torch.ones(2, 5), torch.eye(3)),
    "post must be positive": lambda: hop.Dense(torch.eye(2)).rescaled([1, 0], 1),
    "odd length": lambda: hop.Local(torch.ones(2), 8),
    "no dense matrix": lambda: hop.FastNeurons(torch.eye(2), torch.exp).dense(),
    "the limit is 32768": lambda: hop.Hebbian(torch.ones(1, 100_000)).dense(),
}


@pytest.mark.parametrize("message", CASES)
def test_misuse_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


def huge(*shape):
    return torch.ones(1).expand(shape)


def tempering(size, state, *temperatures, steps=10):
    network = hop.HopfieldNetwork(hop.Hebbian(torch.ones(1, size)))
    return lambda: hop.analysis.temper(network, state, *temperatures, steps=steps)


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hop.Hebbian(torch.ones(1000, 1, 2000)).dense, "1000 networks .* 16 GB"),
        (lambda: lambda: hop.Hebbian(huge(1, 40_000), site_size=20_000), "pairs of neurons"),
        (lambda: lambda: hop.AssociativeMemory(40_000, neurons=hop.Potts(20_000)), "pairs"),
        (lambda: tempering(1000, huge(300_000, 1000), [1.0]), "300000 chains at 1 temp"),
        (lambda: tempering(10, huge(10), steps=10**9), "exceed the limit"),
        (lambda: tempering(2_000_000, huge(2_000_000)), "at 256 temperatures"),
    ],
)
def test_input_past_a_limit_is_refused_before_anything_large_is_allocated(build, message):
    work = build()
    with (
        torch.profiler.profile(profile_memory=True) as seen,
        pytest.raises(ValueError, match=message),
    ):
        work()
    assert max([0, *(event.cpu_memory_usage for event in seen.events())]) < 1 << 20
