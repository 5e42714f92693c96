"""One small instance of every public module, and an input for it."""

import torch
from torch import nn

import torch_hopfield as hop

N = 16


def spins(count=2):
    """Rows of a Hadamard matrix, with the signs of whole columns drawn at random."""
    block = torch.tensor([[1.0, 1], [1, -1]])
    square = torch.kron(block, block)
    return torch.kron(square, square)[1 : count + 1] * hop.patterns.random(1, N)


def small():
    return torch.randn(N, N) / N


def ordered():
    return hop.Asynchronous("sequential")


class SelfAttention(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.attention = hop.HopfieldAttention(4, 2, batch_first=True, steps=2, **options)

    def forward(self, rows):
        return self.attention(rows, rows, rows, need_weights=False)[0]


def mixed_network():
    neurons = hop.Mixed([(range(8), hop.Quantized([-1, 0, 1])), (range(8, N), hop.Graded())])
    couplings = hop.Local(torch.randn(3, 3), (4, 4), spins()) + hop.Sparse(small().triu(-N))
    return hop.HopfieldNetwork(couplings, neurons, hop.Synchronous(max_steps=2))


def continuous_network():
    couplings = hop.Hebbian(spins(), torch.randn(2, 2), trainable=True).rescaled(
        0.5, torch.rand(N) + 1
    )
    return hop.HopfieldNetwork(
        couplings, hop.Graded(), hop.Continuous(form="rate", max_steps=3), bias=True
    )


SHIFT = hop.Transformation.shift

# name: (a new, empty module, the patterns to store in it, the shape of one input)
MEMORIES = {
    "associative": (lambda: hop.AssociativeMemory(N, dynamics=ordered()), spins, (N,)),
    "storkey": (lambda: hop.AssociativeMemory(N, "storkey", dynamics=ordered()), spins, (N,)),
    "projection": (
        lambda: hop.AssociativeMemory(
            N, "projection", neurons=hop.Binary((0, 1)), dynamics=ordered()
        ),
        lambda: spins() > 0,
        (N,),
    ),
    "sequence": (lambda: hop.SequenceMemory(N), lambda: spins(3), (N,)),
    "invariant": (lambda: hop.InvariantMemory(N, SHIFT(N, 4), max_steps=5), spins, (N,)),
    "orbit": (lambda: hop.OrbitMemory((4, 4)), lambda: torch.randn(3, 4, 4), (4, 4)),
    "dense": (lambda: hop.DenseMemory(N, dynamics=ordered()), spins, (N,)),
    "excitatory_inhibitory": (
        lambda: hop.ExcitatoryInhibitoryMemory(4, 4),
        lambda: hop.patterns.records(2, 4, 4),
        (N,),
    ),
}
NETWORKS = {
    "binary_network": (
        lambda: hop.HopfieldNetwork(
            hop.Dense(small(), symmetric=True, trainable=True), None, ordered()
        ),
        None,
        (N,),
    ),
    "mixed_network": (mixed_network, None, (N,)),
    "continuous_network": (continuous_network, None, (N,)),
}
LAYERS = {
    "attractor_layer": (
        lambda: hop.AttractorLayer(N, dynamics=hop.Synchronous(max_steps=3)),
        None,
        (N,),
    ),
    "binary_layer": (
        lambda: hop.AttractorLayer(N, neurons=hop.Binary(), dynamics=ordered()),
        None,
        (N,),
    ),
    "orbit_lookup": (lambda: hop.OrbitLookup((4, 4), 3, group="shifts+dihedral"), None, (4, 4)),
    "attention": (SelfAttention, None, (5, 4)),
    "sparse_attention": (
        lambda: SelfAttention(separation="entmax15", learn_beta=True),
        None,
        (5, 4),
    ),
    "pooling": (lambda: hop.HopfieldPooling(4, 2, steps=2, beta=(0.5, 2)), None, (5, 4)),
    "lookup": (lambda: hop.HopfieldLookup(4, 6, 2, similarity="cosine"), None, (4,)),
}
MODULES = MEMORIES | NETWORKS | LAYERS


def empty(name):
    return MODULES[name][0]()


def filled(name):
    module, patterns = empty(name), MODULES[name][1]
    return module if patterns is None else module.store(patterns())


def example(name, batch=3):
    return torch.randn(batch, *MODULES[name][2])
