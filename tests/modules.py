"""One small instance of every public module, and an input for it."""

import copy

import torch
from torch import nn

import torch_hopfield as hop
from torch_hopfield import hflayers

N = 16


def spins(count=2):
    """Rows of a Hadamard matrix, with the signs of whole columns drawn at random."""
    block = torch.tensor([[1.0, 1], [1, -1]])
    square = torch.kron(block, block)
    return torch.kron(square, square)[1 : count + 1] * hop.patterns.random(1, N)


def pairs():
    return torch.randn(5, 6), torch.randn(5, 2, 3)


def small():
    return torch.randn(N, N) / N


def ordered():
    return hop.Asynchronous("sequential")


def new(kind, *arguments, **options):
    """A builder that takes `device` and `dtype`. Its modules share none of their parts."""
    return lambda **where: kind(*arguments, **copy.deepcopy(options), **where)


class SelfAttention(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.attention = hop.HopfieldAttention(4, 2, batch_first=True, steps=2, **options)

    def reset_parameters(self):
        self.attention.reset_parameters()

    def forward(self, rows):
        return self.attention(rows, rows, rows, need_weights=False)[0]


class FastWeights(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.attention = hop.HebbianAttention(4, 2, **options)

    def reset_parameters(self):
        self.attention.reset_parameters()

    def forward(self, rows):
        return self.attention(rows)[0]


class Linear(nn.Module):
    def __init__(self, causal=False, **options):
        super().__init__()
        self.attention, self.causal = hop.LinearAttention(4, 2, batch_first=True, **options), causal

    def reset_parameters(self):
        self.attention.reset_parameters()

    def forward(self, rows):
        return self.attention(rows, rows, rows, is_causal=self.causal)[0]


def mixed_network(**where):
    neurons = hop.Mixed([(range(8), hop.Quantized([-1, 0, 1])), (range(8, N), hop.Graded())])
    couplings = hop.Local(torch.randn(3, 3), (4, 4), spins()) + hop.Sparse(small().triu(-N))
    return hop.HopfieldNetwork(couplings, neurons, hop.Synchronous(max_steps=2), **where)


def continuous_network(**where):
    couplings = hop.Hebbian(spins(), torch.randn(2, 2), trainable=True)
    couplings = couplings.rescaled(0.5, torch.rand(N) + 1)
    dynamics = hop.Continuous(form="rate", max_steps=3)
    return hop.HopfieldNetwork(couplings, hop.Graded(), dynamics, bias=True, **where)


def binary_network(**where):
    couplings = hop.Dense(small(), symmetric=True, trainable=True)
    return hop.HopfieldNetwork(couplings, None, ordered(), **where)


def detected_network(**where):
    """Its constraints are read off the values: one part keeps both, and the others neither."""
    hollow = (small() * 4).triu(1)
    parts = [hop.Dense(weight, trainable=True) for weight in (small(), hollow + hollow.T)]
    parts += [hop.Local(torch.randn(3) / 4, N, trainable=True), hop.Sparse(hollow, trainable=True)]
    couplings = sum(parts) + nn.Parameter(torch.tensor(0.2)) * hop.Transformation(torch.randperm(N))
    return hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous(max_steps=3), **where)


def invariant(**where):
    return hop.InvariantMemory(N, SHIFT(N, 4), max_steps=5, **where)


def odometer(**where):
    return hop.InvariantMemory(N, [SHIFT(N, 8), SHIFT(N, 4)], rule="sharp", max_steps=5, **where)


def own_maps(**where):
    return hop.OrbitLookup(N, 3, group=[SHIFT(N, 0), torch.randperm(N)], **where)


def layered_network(**where):
    links = [nn.Conv1d(1, 2, 3, stride=2, bias=False), nn.Linear(6, 2, bias=False)]
    couplings = hop.Layered([(1, 8), (2, 3), 2], links)
    return hop.HopfieldNetwork(couplings, hop.Graded(), hop.Blocks(max_steps=2), bias=True, **where)


def lagging_network(**where):
    couplings = hop.Dense(small(), trainable=True).delayed(1) - hop.Hebbian(spins()).filtered(2.5)
    couplings = couplings + hop.FastNeurons(small()[:2], hop.potentials.Power(2), tau=2)
    return hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous(max_steps=4), **where)


class Episodes(hop.HopfieldNetwork):
    """Each input goes to both networks of a batch."""

    def forward(self, state):
        return super().forward(state[..., None, :])


def batched_network(**where):
    couplings = hop.Hebbian(torch.randn(2, 3, N) / 2, trainable=True)
    couplings = couplings + hop.Dense(torch.stack([small(), small()]), trainable=True)
    return Episodes(couplings, hop.Graded(), hop.Synchronous(max_steps=3), **where)


def site_network(**where):
    sites = [(range(8), hop.Softmax(4, gain=2)), (range(8, 14), hop.Spherical(3))]
    neurons = hop.Mixed([*sites, (range(14, N), hop.Graded("identity"))])
    couplings = hop.Dense(small(), trainable=True, site_size=2)
    return hop.HopfieldNetwork(couplings, neurons, hop.Synchronous(max_steps=2), **where)


def moving_network(**where):
    turn = hop.Warp((4, 4), angle=20, scale=1.1, shift=(0.3, 0), trainable=True)
    patterns = hop.LowRank(torch.randn(2, N), torch.randn(2, N), trainable=True)
    channels = hop.Local(torch.randn(2, 2, 3, 3) / 9, (2, 2, 4), trainable=True)
    couplings = 0.5 * turn @ channels + patterns
    return hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous(max_steps=3), **where)


class Recurrent(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = hop.HopfieldRNN(4, 6, num_patterns=2, batch_first=True, **options)

    def reset_parameters(self):
        self.layer.reset_parameters()

    def forward(self, rows):
        return self.layer(rows)[0]


def turning_lookup(**where):
    turn = hop.Warp((4, 4), angle=20, trainable=True, **where)
    return hop.OrbitLookup((4, 4), 3, group=turn, steps=3, **where)


def grey_invariant(**where):
    turn, linear = hop.Warp((4, 4), angle=90), hop.Graded("identity")
    return hop.InvariantMemory((4, 4), turn, rule="sharp", neurons=linear, max_steps=3, **where)


def short(kind, *arguments, **options):
    return new(kind, *arguments, dynamics=hop.Synchronous(max_steps=3), **options)


def one_hot():
    return torch.eye(4)[torch.stack([torch.arange(4), torch.arange(4).roll(1)])][
        :, torch.randperm(4)
    ]


def encoder(**where):
    with torch.random.fork_rng(devices=[]):  # the block draws its own weights
        inner = hflayers.Hopfield(4, num_heads=2, update_steps_max=1)
    return hflayers.transformer.HopfieldEncoderLayer(inner, 6, 0.0, **where)


SHIFT = hop.Transformation.shift
BITS = {"neurons": hop.Binary((0, 1)), "dynamics": ordered()}

# name: (what builds a new, empty module, the patterns to store in it, the shape of one input)
MEMORIES = {
    "associative": (new(hop.AssociativeMemory, N, dynamics=ordered()), spins, (N,)),
    "storkey": (new(hop.AssociativeMemory, N, "storkey", dynamics=ordered()), spins, (N,)),
    "projection": (new(hop.AssociativeMemory, N, "projection", **BITS), lambda: spins() > 0, (N,)),
    "potts": (
        new(hop.AssociativeMemory, (4, 4), neurons=hop.Potts(4), dynamics=ordered()),
        one_hot,
        (4, 4),
    ),
    "sequence": (new(hop.SequenceMemory, N), lambda: spins(3), (N,)),
    "dwelling": (new(hop.SequenceMemory, N, dwell=2, dynamics=ordered()), lambda: spins(3), (N,)),
    "invariant": (invariant, spins, (N,)),
    "orbit": (new(hop.OrbitMemory, (4, 4)), lambda: torch.randn(3, 4, 4), (4, 4)),
    "poses": (
        new(hop.OrbitMemory, (8, 8), hop.Poses(shift=0.1)),
        lambda: torch.randn(3, 8, 8),
        (8, 8),
    ),
    "grey_invariant": (grey_invariant, lambda: torch.randn(3, 4, 4), (4, 4)),
    "odometer": (odometer, spins, (N,)),
    "sharp_sequence": (new(hop.SequenceMemory, N, rule="sharp"), lambda: spins(3), (N,)),
    "dense": (new(hop.DenseMemory, N, dynamics=ordered()), spins, (N,)),
    "vector": (new(hop.VectorMemory, (2, 3)), lambda: torch.randn(5, 2, 3), (2, 3)),
    "labels": (new(hop.KeyValueMemory, 6), lambda: (torch.randn(5, 6), [0, 3, 1, 3, 0]), (6,)),
    "values": (new(hop.KeyValueMemory, 6, rule="softmax"), pairs, (6,)),
    "local_values": (
        new(hop.KeyValueMemory, 6, similarity="euclidean", ridge=0.1, max_exact=2),
        pairs,
        (6,),
    ),
    "excitatory_inhibitory": (
        new(hop.ExcitatoryInhibitoryMemory, 4, 4),
        lambda: hop.patterns.records(2, 4, 4),
        (N,),
    ),
}
NETWORKS = {
    "binary_network": (binary_network, None, (N,)),
    "mixed_network": (mixed_network, None, (N,)),
    "continuous_network": (continuous_network, None, (N,)),
    "layered_network": (layered_network, None, (N,)),
    "detected_network": (detected_network, None, (N,)),
    "batched_network": (batched_network, None, (N,)),
    "site_network": (site_network, None, (N,)),
    "lagging_network": (lagging_network, None, (N,)),
    "moving_network": (moving_network, None, (N,)),
}
LAYERS = {
    "attractor_layer": (
        new(hop.AttractorLayer, N, dynamics=hop.Synchronous(max_steps=3)),
        None,
        (N,),
    ),
    "binary_layer": (
        new(hop.AttractorLayer, N, neurons=hop.Binary(), dynamics=ordered()),
        None,
        (N,),
    ),
    "hebbian_layer": (
        short(hop.AttractorLayer, N, couplings="hebbian", num_patterns=3),
        None,
        (N,),
    ),
    "ring_layer": (short(hop.AttractorLayer, N, couplings="transformation"), None, (N,)),
    "attractor_conv": (short(hop.AttractorConv2d, 2), None, (2, 3, 4)),
    "recurrent": (new(Recurrent, bidirectional=True), None, (3, 4)),
    "deep_recurrent": (new(Recurrent, num_layers=2, couplings="nonsymmetric"), None, (3, 4)),
    "hebbian_recurrent": (new(Recurrent, couplings="hebbian"), None, (3, 4)),
    "turning_lookup": (turning_lookup, None, (4, 4)),
    "orbit_lookup": (new(hop.OrbitLookup, (4, 4), 3, group="shifts+dihedral"), None, (4, 4)),
    "pose_lookup": (new(hop.OrbitLookup, (6, 6), 3, group=hop.Poses(angle=30)), None, (6, 6)),
    "own_maps": (own_maps, None, (N,)),
    "attention": (SelfAttention, None, (5, 4)),
    "sparse_attention": (new(SelfAttention, separation="entmax15", learn_beta=True), None, (5, 4)),
    "pooling": (new(hop.HopfieldPooling, 4, 2, steps=2, beta=(0.5, 2)), None, (5, 4)),
    "lookup": (new(hop.HopfieldLookup, 4, 6, 2, similarity="cosine"), None, (4,)),
    "tied_lookup": (new(hop.HopfieldLookup, 4, 6, 3, head_dim=2, tied=True), None, (4,)),
    "wide_attention": (new(SelfAttention, head_dim=3, out_features=5), None, (5, 4)),
    "energy_transformer": (new(hop.EnergyTransformer, 4, 2, 6, steps=2), None, (5, 4)),
    "delta_attention": (FastWeights, None, (5, 4)),
    "projection_attention": (new(FastWeights, rule="projection", head_dim=3), None, (5, 4)),
    "grouped_attention": (
        new(FastWeights, num_kv_heads=1, value_dim=3, max_rate=2, decay="channel"),
        None,
        (5, 4),
    ),
    "linear_attention": (Linear, None, (5, 4)),
    "causal_linear_attention": (new(Linear, causal=True, rule="delta"), None, (5, 4)),
    "hf_pooling": (new(hflayers.HopfieldPooling, 4, 3, num_heads=2, quantity=2), None, (5, 4)),
    "hf_layer": (new(hflayers.HopfieldLayer, 4, pattern_size=3, quantity=3), None, (5, 4)),
    "hf_encoder": (encoder, None, (5, 4)),
}
MODULES = MEMORIES | NETWORKS | LAYERS
# What the contract asks must hold for torch's own layer too, or the test asks too much.
CONTROL = {"linear": (new(nn.Linear, N, N), None, (N,))}
CATALOGUE = MODULES | CONTROL


def empty(name, **where):
    return CATALOGUE[name][0](**where)


def filled(name, **where):
    module = empty(name, **where)
    return fill(module, name) if name in MEMORIES else module


def fill(memory, name):
    stored = MEMORIES[name][1]()
    return memory.store(*stored) if isinstance(stored, tuple) else memory.store(stored)


def example(name, batch=3):
    return torch.randn(batch, *CATALOGUE[name][2])
