"""One contract for every kind of couplings, checked against a matrix built entry by entry."""

import itertools
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array

N = 12


def hollow(matrix):
    return matrix - matrix.diagonal().diag()


def dense(symmetric):
    weight = torch.randn(N, N)
    weight = weight + weight.T if symmetric else weight
    return hop.Dense(weight), weight


def sparse(convert):
    weight = torch.randn(N, N) * (torch.rand(N, N) < 0.3)
    return hop.Sparse(convert(weight)).to(weight.device), weight


def hebbian(mixed=False, self_coupling=False):
    patterns, mixing = torch.randn(3, N), torch.randn(3, 3) if mixed else None
    weight = torch.einsum("ni,nm,mj->ij", patterns, mixing if mixed else torch.eye(3), patterns) / N
    couplings = hop.Hebbian(patterns, mixing, self_coupling=self_coupling)
    return couplings, weight if self_coupling else hollow(weight)


def mapped(couplings, move, shape=(3, 4)):
    size = couplings.size
    return couplings, torch.stack([move(row.view(shape)).flatten() for row in torch.eye(size)]).T


def local(shape, widths, boundary, with_patterns=False, even=False):
    kernel, patterns = torch.randn(widths), torch.randn(2, N) if with_patterns else None
    kernel = kernel + kernel.flip(tuple(range(len(shape)))) if even else kernel
    weight = torch.zeros(N, N)
    for site, entry in itertools.product(np.ndindex(shape), np.ndindex(widths)):
        source = np.add(site, entry) - np.array(widths) // 2
        if boundary == "periodic" or ((source >= 0) & (source < shape)).all():
            pair = (np.ravel_multi_index(place, shape, "wrap") for place in (site, source))
            weight[tuple(pair)] += kernel[entry]
    couplings = hop.Local(kernel, shape, patterns, boundary=boundary)
    return couplings, weight * (patterns.T @ patterns) if with_patterns else weight


def channels(shape, widths, boundary, with_patterns=False, even=False):
    count, area = shape[0], N // shape[0]
    kernel, patterns = torch.randn(count, count, *widths), torch.randn(2, N)
    if even:
        kernel = kernel + kernel.transpose(0, 1).flip(tuple(range(2, kernel.ndim)))
    weight = torch.zeros(N, N)
    for target, origin, site, entry in itertools.product(
        range(count), range(count), np.ndindex(shape[1:]), np.ndindex(widths)
    ):
        source = np.add(site, entry) - np.array(widths) // 2
        if boundary == "periodic" or ((source >= 0) & (source < shape[1:])).all():
            row, column = (np.ravel_multi_index(x, shape[1:], "wrap") for x in (site, source))
            weight[target * area + row, origin * area + column] += kernel[target, origin][entry]
    couplings = hop.Local(kernel, shape, patterns if with_patterns else None, boundary=boundary)
    return couplings, weight * (patterns.T @ patterns) if with_patterns else weight


def low_rank():
    post, pre = torch.randn(2, 3, N)
    return hop.LowRank(post, pre), post.T @ pre / N


def warp():
    """Half a pixel to the right, where Catmull-Rom's weights are −1, 9, 9 and −1 sixteenths."""
    taps = {-2: -1, -1: 9, 0: 9, 1: -1}
    line = sum(torch.ones(3 - abs(k)).diag(k) * value / 16 for k, value in taps.items())
    return hop.Warp((2, 2, 3), shift=(0, 0.5)), torch.kron(torch.eye(4), line)


def product(outer, inner):
    return outer[0] @ inner[0], outer[1] @ inner[1]


def combined():
    (first, a), (second, b), (third, c) = hebbian(), dense(False), CASES["shift"]()
    return first - second / 4 + 0.5 * third, a - b / 4 + 0.5 * c


def rescaled(inner):
    (couplings, weight), (post, pre) = inner, torch.rand(2, N) + 0.5
    return couplings.rescaled(post, pre), post[:, None] * weight * pre


class Uniform(hop.Couplings):
    def __init__(self):
        super().__init__(N)
        self.register_buffer("strength", torch.tensor(0.5))

    def field(self, state):
        return self.strength * (state.sum(-1, keepdim=True) - state)


T = hop.Transformation
CASES = {
    "symmetric dense": lambda: dense(True),
    "dense": lambda: dense(False),
    "sparse from dense": lambda: sparse(lambda weight: weight),
    "sparse from coo": lambda: sparse(lambda weight: weight.cpu().to_sparse()),
    "sparse from scipy": lambda: sparse(lambda w: scipy.sparse.csr_array(w.cpu().numpy())),
    "hebbian": hebbian,
    "hebbian with diagonal": lambda: hebbian(self_coupling=True),
    "hebbian with mixing": lambda: hebbian(mixed=True),
    "shift": lambda: mapped(T.shift((3, 4), (1, -1)), lambda x: x.roll((1, -1), (0, 1))),
    "rotation": lambda: mapped(T.rotation((3, 2, 2)), lambda x: x.rot90(1, (1, 2)), (3, 2, 2)),
    "reflection": lambda: mapped(T.reflection((3, 4), 0), lambda x: x.flip(0)),
    "many to one": lambda: mapped(T([0] * N), lambda x: x[0, 0].expand(N)),
    "local 1-d": lambda: local((12,), (5,), "periodic", even=True),
    "local 2-d": lambda: local((3, 4), (3, 3), "open", with_patterns=True),
    "local 2-d, wider than its lattice": lambda: local((3, 4), (7, 3), "periodic", True, True),
    "local 3-d": lambda: local((2, 2, 3), (3, 1, 3), "open"),
    "channels": lambda: channels((2, 2, 3), (3, 3), "open"),
    "symmetric channels": lambda: channels((3, 4), (5,), "periodic", even=True),
    "channels with patterns": lambda: channels((2, 6), (3,), "open", with_patterns=True),
    "rescaled channels": lambda: rescaled(channels((2, 1, 2, 3), (1, 3, 3), "periodic")),
    "low rank": low_rank,
    "warp": warp,
    "product": lambda: product(CASES["shift"](), low_rank()),
    "product of sums": lambda: rescaled(product(combined(), product(warp(), hebbian()))),
    "product with a user's own": lambda: product(CASES["a user's own"](), CASES["channels"]()),
    "sum": combined,
    "rescaled sum": lambda: rescaled(combined()),
    "rescaled local": lambda: rescaled(local((12,), (3,), "open")),
    "a user's own": lambda: (Uniform(), hollow(torch.full((N, N), 0.5))),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


def test_dense_form_and_size(case):
    couplings, weight = case
    assert couplings.size == N
    assert_close(couplings.dense(), weight)


@pytest.mark.parametrize("batch", [(), (2, 3), (0,)])
def test_field(case, batch):
    couplings, weight = case
    state = torch.randn(*batch, N)
    assert_close(couplings.field(state), state @ weight.T)
    assert couplings.double().field(state.double()).dtype == torch.float64


def test_symmetry_and_energy(case):
    couplings, weight = case
    assert couplings.symmetric == torch.allclose(weight, weight.T, atol=1e-6)
    if couplings.symmetric:
        state = torch.randn(3, N)
        assert_close(couplings.energy(state), -0.5 * (state @ weight * state).sum(-1))


@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("kind", [partial(hop.Asynchronous, "sequential"), hop.Synchronous])
def test_dynamics(case, kind, backend):
    dynamics = kind(backend=backend)
    cues = torch.randn(4, N)
    dynamics.max_steps = 5
    own, plain = (hop.HopfieldNetwork(c, None, dynamics) for c in (case[0], hop.Dense(case[1])))
    assert torch.equal(own(cues), plain(cues))


def test_the_gradient_to_the_state(case):
    couplings, weight = case
    assert_close(torch.autograd.functional.jacobian(couplings.field, torch.randn(N)), weight)


def test_a_state_dict_carries_the_weights(case, request):
    torch.manual_seed(0)
    other = CASES[request.node.callspec.params["case"]]()[0]
    for name, value in other.named_buffers():
        if value.is_floating_point():
            other.get_buffer(name).add_(1)
    other.load_state_dict(case[0].state_dict())
    assert_close(other.dense(), case[1])


@pytest.mark.cpu
def test_a_sum_keeps_its_structure_where_no_matrix_would_fit():
    pattern = hop.patterns.random(1, 300_000)
    couplings = hop.Hebbian(pattern) + 0.5 * T.shift(300_000, 1)
    for dynamics in (hop.Synchronous(), hop.Asynchronous()):
        network = hop.HopfieldNetwork(couplings, None, dynamics)
        assert torch.equal(network(hop.patterns.corrupt(pattern, 0.1)), pattern)


def test_the_field_of_fast_neurons_is_the_slope_of_their_energy():
    weight, state = torch.randn(3, N), torch.randn(5, N)
    couplings = hop.FastNeurons(weight, lambda u: u**3)
    assert_close(couplings.field(state), 3 * (state @ weight.T) ** 2 @ weight)
    assert_close(couplings.energy(state), -((state @ weight.T) ** 3).sum(-1))


def test_the_energy_of_rescaled_couplings_has_the_published_form():
    (couplings, weight), (post, pre) = dense(True), torch.rand(2, N) + 0.5
    bias, state = torch.randn(N), torch.rand(N)
    network = hop.HopfieldNetwork(couplings.rescaled(post, pre), hop.Graded("relu"), bias=bias)
    own = (pre / post * (state**2 / 2 - bias * state)).sum()
    assert_close(network.energy(state), -0.5 * (pre * state) @ weight @ (pre * state) + own)


def test_a_local_clue_spreads_into_the_whole_pattern():
    patterns, clue = hop.patterns.random(3, (64, 64)), torch.zeros(64, 64)
    clue[:16, :16] = patterns[1, :16, :16]
    couplings = hop.Local(torch.ones(11, 11) / 121, (64, 64), patterns)
    network = hop.HopfieldNetwork(couplings, hop.Graded(gain=2), hop.Continuous(form="rate"))
    assert np.mean(array(network(clue.flatten()).sign() == patterns[1].flatten())) > 0.99


def test_transformations_compose_as_their_matrices_do():
    first, second = T(torch.randint(N, (N,))), T(torch.randperm(N))
    assert torch.equal((first @ second).dense(), first.dense() @ second.dense())
    with pytest.raises(ValueError, match="cannot be composed"):
        first @ T.shift(N + 1, 1)


@pytest.mark.parametrize("size", [1, 2, 12, 30])
def test_the_length_of_an_orbit_is_found_by_following_it(size):
    for index in (torch.randperm(size), torch.randperm(size), torch.randint(size, (size,))):
        power, length = index, 1
        while length < size and not torch.equal(power, torch.arange(size)):
            power, length = power[index], length + 1
        assert T(index).orbit_length() == length


@pytest.mark.parametrize("factor", [1, 0.3])
@pytest.mark.parametrize("counts", [(1, 1, 1), (1, 3, -2)])
@pytest.mark.parametrize("kind", ["hebbian", "dense", "sparse"])
@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_a_sum_of_like_parts_keeps_the_ties_of_the_whole(kind, counts, factor, backend):
    groups, states = hop.patterns.random(6, 101).split(2), hop.patterns.random(300, 101)
    matrices = [(group.T @ group).fill_diagonal_(0) for group in groups]
    parts = {
        "hebbian": map(hop.Hebbian, groups),
        "dense": (hop.Dense(matrix) / 101 for matrix in matrices),
        "sparse": (hop.Sparse(matrix) / 101 for matrix in matrices),
    }[kind]
    couplings = factor * sum(count * part for count, part in zip(counts, parts, strict=True))
    whole = sum(count * matrix for count, matrix in zip(counts, matrices, strict=True))
    order = hop.Asynchronous("sequential", backend=backend)
    network, exact = (hop.HopfieldNetwork(c, None, order) for c in (couplings, hop.Dense(whole)))
    assert (states @ whole == 0).sum() > 100
    assert torch.equal(network.field(states).sign(), (states @ whole).sign())
    assert torch.equal(network(states), exact(states))
