"""A batch of networks against the same networks one by one."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from tests.contract.common import needs_torch

N, G = 70, 3


class Own(hop.Couplings):
    def __init__(self, weight, declared=True):
        super().__init__(weight.shape[-1], weight.shape[:-2] if declared else ())
        self.register_buffer("weight", weight)

    def field(self, state):
        return (self.weight @ state[..., None])[..., 0]


def integers(patterns):
    return (patterns.mT @ patterns * (1 - torch.eye(N))) / 128


SHIFT = hop.Transformation.shift
# Each builds couplings from patterns `(..., 4, N)`.
COUPLINGS = {
    "hebbian": hop.Hebbian,
    "dense": lambda x: hop.Dense(integers(x)),
    "mixing": lambda x: hop.Hebbian(x, torch.eye(4) + torch.eye(4).roll(1, 0) / 2),
    "sum": lambda x: hop.Hebbian(x) / 2 + hop.Hebbian(torch.ones(1, N)) + SHIFT(N, 1) / 4,
    "rescaled": lambda x: hop.Hebbian(x).rescaled(0.5, 1 + torch.arange(N) % 2),
    "delayed": lambda x: hop.Dense(integers(x)).delayed(1) + hop.Hebbian(x),
    "own": lambda x: Own(integers(x)),
}
DYNAMICS = {
    "sweeps": lambda **b: (hop.Binary(), hop.Asynchronous("sequential", max_steps=3, **b)),
    "synchronous": lambda **b: (hop.Binary(), hop.Synchronous(max_steps=6, **b)),
    "blocks": lambda **b: (hop.Binary(), hop.Blocks([[n] for n in range(N)], max_steps=2, **b)),
    "continuous": lambda **b: (hop.Graded(), hop.Continuous(dt=0.5, max_steps=5, **b)),
}


@pytest.fixture
def patterns():
    return hop.patterns.random(G * 4, N).view(G, 4, N)


def assert_runs_alike(build, parts, patterns, engines=("portable",), **options):
    cues, external = hop.patterns.random(2 * G, N).view(2, G, N), torch.randn(G, N).round() / 8
    whole = hop.HopfieldNetwork(build(patterns), *parts(**options)).run(cues, external=external)
    assert whole.engine.name in engines
    for g in range(G):
        network = hop.HopfieldNetwork(build(patterns[g]), *parts(backend="torch"))
        alone = network.run(cues[:, g], external=external[g])
        assert_close([x[:, g] for x in whole[:4]], list(alone[:4]))


@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.hardware
def test_each_network_runs_as_it_would_alone(name, dynamics, patterns):
    assert_runs_alike(COUPLINGS[name], DYNAMICS[dynamics], patterns, backend="torch")


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.parametrize("name", ["hebbian", "dense", "mixing", "sum"])
@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_so_it_does_in_the_kernels(name, dynamics, patterns):
    parts, engines = DYNAMICS[dynamics], ("visits", "strips")
    assert_runs_alike(COUPLINGS[name], parts, patterns, engines, backend="numba")


@pytest.mark.parametrize("name", COUPLINGS)
def test_fields_matrices_and_energies(name, patterns):
    whole, parts = COUPLINGS[name](patterns), [COUPLINGS[name](each) for each in patterns]
    state = torch.randn(5, 1, N)
    assert whole.batch_shape == (G,) and parts[0].batch_shape == ()
    assert (whole.symmetric, whole.has_energy) == (parts[0].symmetric, parts[0].has_energy)
    assert_close(whole.dense(), torch.stack([part.dense() for part in parts]))
    for method in ("field", "energy")[: 1 + whole.has_energy]:
        found, *alone = (getattr(hop.HopfieldNetwork(c), method)(state) for c in (whole, *parts))
        assert_close(found, torch.cat(alone, 1))


@pytest.mark.parametrize(
    ("batch", "states"),
    [
        ((2, 1), (2, 5)),
        ((2, 3), (4, 2, 3)),
        ((1, 3), (2, 3)),
        ((2, 1, 3), (5, 1)),
        ((1,), (4,)),
        ((2,), (0, 2)),
    ],
)
@pytest.mark.parametrize("dynamics", [hop.Asynchronous("sequential"), hop.Synchronous()], ids=str)
def test_batches_broadcast(batch, states, dynamics):
    patterns, cues = torch.randn(*batch, 2, 8).sign(), torch.randn(*states, 8).sign()
    shape = torch.broadcast_shapes(batch, states)
    weights = hop.Hebbian(patterns).dense().expand(*shape, 8, 8).flatten(0, -3)
    expected = cues.expand(*shape, 8).flatten(0, -2).clone()
    for weight, cue in zip(weights, expected, strict=True):
        cue[:] = hop.HopfieldNetwork(hop.Dense(weight), None, dynamics)(cue)
    found = hop.HopfieldNetwork(hop.Hebbian(patterns), None, dynamics)(cues)
    assert torch.equal(found, expected.view(*shape, 8))


@pytest.mark.parametrize(
    ("neurons", "gradient", "dynamics"),
    [
        (hop.Graded(), "unrolled", hop.Synchronous(max_steps=4)),
        (hop.Graded(), "unrolled", hop.Asynchronous("sequential", max_steps=2)),
        (hop.Graded(), "implicit", hop.Synchronous(tol=1e-7)),
        (hop.Binary(), "stepwise", hop.Synchronous(max_steps=3)),
        (hop.Binary(), "straight-through", hop.Asynchronous("sequential")),
    ],
    ids=str,
)
def test_an_encoder_gets_its_gradient_through_the_patterns(neurons, gradient, dynamics):
    encoder, shown = nn.Linear(3, 6).double(), torch.randn(G, 2, 3).double()
    external, found = torch.randn(G, 6).double(), []

    def loss(part):
        couplings = hop.Hebbian(encoder(shown[part]) / 2)
        network = hop.HopfieldNetwork(couplings, neurons, dynamics, gradient=gradient)
        return network(external[part].sign(), external=external[part]).exp().sum()

    for total in (loss(slice(None)), sum(map(loss, range(G)))):
        found.append(torch.autograd.grad(total, encoder.weight)[0])
    assert found[0].any()
    assert_close(*found)


def test_nan_in_computed_patterns_stays_in_its_network(patterns):
    patterns[1, 0, 0] = torch.nan
    couplings = hop.Hebbian(0.5 * patterns.requires_grad_())
    found = hop.HopfieldNetwork(couplings, hop.Graded())(torch.ones(N))
    assert found.isfinite().all(1).tolist() == [True, False, True]


@pytest.mark.slow
@needs_torch("2.7", "a run in one graph")
@pytest.mark.parametrize("dynamics", ["sweeps", "continuous"])
def test_a_batch_compiles_and_exports(dynamics, patterns):
    couplings = hop.Hebbian(patterns[:, None], trainable=True) + hop.Dense(
        integers(patterns)[:, None]
    )
    network, cues = hop.HopfieldNetwork(couplings, *DYNAMICS[dynamics]()), torch.randn(G, 2, N)
    assert_close(torch.compile(network, backend="aot_eager", fullgraph=True)(cues), network(cues))
    assert_close(torch.export.export(network, (cues,)).module()(cues), network(cues))
    torch.compiler.reset()


@pytest.mark.parametrize("declared", [True, False])
def test_a_users_batch_is_symmetric_if_each_network_is(declared):
    weight = torch.randn(4, 5, 5)
    assert not Own(weight, declared).symmetric
    assert Own(weight + weight.mT, declared).symmetric
    assert_close(Own(weight, declared).dense(), weight)


def test_a_field_for_one_shape_of_state_runs_and_is_asked_to_declare_it():
    class Rigid(Own):
        def field(self, state):
            return torch.bmm(self.weight, state[..., None])[..., 0]

    weight, cues = torch.randn(4, 5, 5), torch.randn(4, 5, requires_grad=True)
    ends = [
        hop.HopfieldNetwork(couplings, None, hop.Asynchronous("sequential", max_steps=2))(cues)
        for couplings in (Rigid(weight, False), Rigid(weight), hop.Dense(weight))
    ]
    assert_close(ends[:2], [ends[2]] * 2)
    with pytest.raises(ValueError, match="batch_shape="):
        Rigid(weight, False).energy(cues)


@pytest.mark.parametrize("value", [(7,), "rows", torch.ones(2)], ids=str)
def test_an_attribute_of_that_name_counts_only_for_a_field_that_is_batched(value):
    single, several = Own(torch.eye(2)), Own(torch.eye(2).repeat(3, 1, 1), declared=False)
    single.batch_shape, several.batch_shape = value, (3,)
    assert hop.HopfieldNetwork(single)(torch.ones(5, 2)).shape == (5, 2)
    assert hop.HopfieldNetwork(several)(torch.ones(5, 1, 2)).shape == (5, 3, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net(torch.ones(2, 4)), r"batch_shape=\(3,\)"),
        (lambda net: net.couplings.energy(torch.ones(3, 2, 4)), r"batch_shape=\(3,\)"),
        (lambda net: net.couplings + hop.Dense(torch.ones(2, 4, 4)), "do not broadcast"),
        (lambda net: hop.Hebbian(torch.ones(3, 1, 4), torch.ones(2, 1, 1)), "do not broadcast"),
        (lambda net: hop.analysis.StateSpace(net), "one network"),
        (lambda net: hop.analysis.log_partition(net, 1.0), "one network"),
        (lambda net: hop.analysis.temper(net, torch.ones(3, 4), steps=1), "one network"),
        (lambda net: hop.InvariantMemory(4, net.couplings), "one network"),
        (
            lambda net: hop.HopfieldNetwork(net.couplings, None, hop.Blocks([[0, 1], [2, 3]]))(
                torch.ones(4)
            ),
            "coupled",
        ),
    ],
)
def test_what_cannot_take_a_batch_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call(hop.HopfieldNetwork(hop.Hebbian(torch.ones(3, 1, 4))))


@pytest.mark.cpu
def test_the_projection_rule_has_derivatives_and_maps_over_a_batch():
    patterns = torch.randn(4, 3, 6).double()
    assert torch.autograd.gradcheck(hop.rules.projection, patterns[0].clone().requires_grad_())
    patterns[1, 1], patterns[2, 0, 0] = patterns[1, 0], torch.nan
    leaf = patterns.clone().requires_grad_()
    found = torch.vmap(hop.rules.projection)(leaf)
    for row in (0, 1, 3):
        projector = torch.linalg.pinv(patterns[row]) @ patterns[row]
        assert_close(found[row], projector.fill_diagonal_(0))
    assert found[2, 0, 1].isnan()
    assert torch.autograd.grad(found[:2].sum(), leaf)[0][:2].flatten(1).abs().amax(1).gt(0).all()


@pytest.mark.slow
@pytest.mark.hardware
def test_an_ensemble_beyond_the_critical_load_has_its_known_overlaps():
    def overlaps():
        patterns = hop.patterns.random(500 * 64, 400).view(500, 64, 400)
        ends = hop.HopfieldNetwork(hop.Hebbian(patterns))(patterns[:, 0])
        return (ends * patterns[:, 0]).mean(1)

    found = torch.cat([overlaps() for _ in range(20)])
    assert float(found.mean()) == pytest.approx(0.882, abs=0.008)
    assert float((found > 0.9).float().mean()) == pytest.approx(0.746, abs=0.02)
