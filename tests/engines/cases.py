"""Random couplings and neurons on which the back ends must agree."""

import numpy as np
import torch

import torch_hopfield as hop
from tests.reference import array


def integer_couplings(kind, size):
    """Couplings with many exact ties, their matrix times a divisor, and that divisor."""
    count = int(torch.randint(1, 40, ()))
    if kind in ("dense", "sparse"):
        weight = torch.randint(-2, 3, (size, size)).float()
        weight = weight + weight.T if count % 2 else weight
        return (hop.Dense if kind == "dense" else hop.Sparse)(weight), array(weight), 1
    values = {"spins": (-1, 1), "mixing": (-1, 1), "levels": (-3, 0, 1), "large": (-200, 100)}[kind]
    patterns = hop.patterns.random(count, size, values=values)
    mixing = torch.randint(-1, 2, (count, count)).float() if kind == "mixing" else None
    self_coupling = count % 3 == 0
    weight = array(patterns.T) @ (np.eye(count) if mixing is None else array(mixing))
    weight = weight @ array(patterns)
    if not self_coupling:
        np.fill_diagonal(weight, 0)
    return hop.Hebbian(patterns, mixing, self_coupling=self_coupling), weight, size


def real_couplings(kind, size):
    weight, patterns = torch.randn(size, size) / size**0.5, torch.randn(5, size)
    return {
        "dense": lambda: hop.Dense(weight),
        "sparse": lambda: hop.Sparse(weight * (torch.rand(size, size) < 0.3)),
        "hebbian": lambda: -0.7 * hop.Hebbian(patterns, torch.randn(5, 5)),
        "sum": lambda: hop.Hebbian(patterns) + 0.5 * hop.Transformation.shift(size, 1),
    }[kind]()


def neurons_of(name, size, seed):
    graded = hop.Graded(["tanh", "sigmoid", "relu", "hardtanh"][seed % 4], 0.7)
    return {
        "binary": hop.Binary(),
        "quantized": hop.Quantized([-1.5, 0, 0.5, 2], [-1, 0.1, 0.7]),
        "graded": graded,
        "mixed": hop.Mixed([(range(0, size, 2), hop.Binary()), (range(1, size, 2), graded)]),
    }[name]


def beside_portable(backend, couplings, neurons, cues, order="random", call=None, **settings):
    """The results of `backend` and of the portable back end, from the same seed."""
    results = []
    for name in (backend, "torch"):
        network = hop.HopfieldNetwork(
            couplings, neurons, hop.Asynchronous(order, backend=name, **settings)
        )
        results.append(network.run(cues, generator=torch.Generator().manual_seed(1), **call or {}))
        assert_ran(results[-1], name)
    return results


def assert_ran(result, backend):
    engines = {"torch": ["portable"], "triton": ["triton"], "numba": ["lanes", "visits"]}
    assert result.engine.name in engines.get(backend, ["lanes", "visits", "triton"]), result.engine


def assert_agree(results, neurons):
    own, portable = results
    if neurons.discrete:
        torch.testing.assert_close(own[:4], portable[:4], atol=0, rtol=0)
    else:
        torch.testing.assert_close(own.state, portable.state, atol=1e-4, rtol=1e-4)
