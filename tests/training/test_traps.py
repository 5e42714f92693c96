"""Settings of real training jobs in which a result or a gradient could go wrong without a word."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torch_hopfield as hop

N = 6
RUNS = {
    "recurrence": (hop.Graded, lambda: hop.Synchronous(max_steps=4), "unrolled"),
    "euler": (hop.Graded, lambda: hop.Continuous(max_steps=4), "unrolled"),
    "rk4": (hop.Graded, lambda: hop.Continuous(method="rk4", max_steps=4), "unrolled"),
    "implicit": (hop.Graded, hop.Synchronous, "implicit"),
    "straight-through": (hop.Binary, lambda: hop.Synchronous(max_steps=4), "straight-through"),
    "stepwise": (hop.Binary, lambda: hop.Synchronous(max_steps=4), "stepwise"),
    "sweeps": (hop.Binary, lambda: hop.Asynchronous("sequential", max_steps=4), "stepwise"),
}


@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("edited", ["clamp", "state", "external", "inputs", "lengths", "weight"])
def test_an_edit_before_backward_leaves_the_gradient_or_raises(name, edited):
    neurons, dynamics, gradient = RUNS[name]
    couplings = hop.Dense(torch.randn(N, N) / 6, trainable=True)
    network = hop.HopfieldNetwork(couplings, neurons(), dynamics(), gradient=gradient)
    given = {
        "state": torch.rand(3, N),
        "external": torch.randn(3, N),
        "clamp": torch.rand(3, N) < 0.3,
    }
    if gradient != "implicit":
        given |= {"inputs": torch.randn(4, 3, N), "lengths": torch.tensor([4, 2, 3])}
    expected, loss = (network(**given).sin().sum() for _ in range(2))
    expected = torch.autograd.grad(expected, couplings.weight)
    with torch.no_grad():
        (given | {"weight": couplings.weight}).get(edited, given["clamp"]).fill_(1)
    try:
        found = torch.autograd.grad(loss, couplings.weight)
    except RuntimeError as error:
        assert edited != "clamp" and "inplace" in str(error)
    else:
        assert_close(found, expected)


@pytest.mark.cpu
@pytest.mark.parametrize("wrapped_first", [False, True])
def test_lora_on_links_acts_trains_and_merges(wrapped_first):
    import peft

    links = [nn.Conv2d(2, 3, 3, 2, 1, bias=False), nn.Linear(27, 4, bias=False)]
    shapes, links = [(2, 5, 5), (3, 3, 3), 4], nn.ModuleList(links)
    config = peft.LoraConfig(r=2, target_modules=["0", "1"], init_lora_weights=False)
    if wrapped_first:
        peft.inject_adapter_in_model(config, links)
    steps = hop.Blocks(max_steps=3)
    network = hop.HopfieldNetwork(hop.Layered(shapes, list(links)), hop.Graded(), steps)
    cue = torch.randn(4, network.size)
    if not wrapped_first:
        before = network(cue)
        peft.inject_adapter_in_model(config, network)
        assert not torch.allclose(network(cue), before, atol=1e-3)
    found = network(cue)
    adapters = [own for name, own in network.named_parameters() if "lora" in name]
    assert [x.any() for x in torch.autograd.grad(found.sum(), adapters)] == [True] * 4
    for place, link in enumerate(network.couplings.links):
        link.merge()
        network.couplings.links[place] = link.base_layer
    assert_close(network(cue), found)


@pytest.mark.cpu
def test_a_link_whose_own_forward_adds_a_bias_is_refused():
    class Shifted(nn.Linear):
        def forward(self, rows):
            return super().forward(rows) + 1

    with pytest.raises(ValueError, match="adds a bias"):
        hop.Layered([2, 3], [Shifted(2, 3, bias=False)]).field(torch.ones(5))


def with_strong_pair(weight):
    weight = weight.clone()
    weight[0, 1] = weight[1, 0] = -1e6
    return weight


@pytest.mark.parametrize("scale", [1.0, 1e-3])
def test_a_strong_pair_or_network_hides_no_asymmetry(scale):
    weight = scale * torch.randn(N, N)
    for given in (with_strong_pair(weight), torch.stack([1e6 * (weight + weight.T), weight])):
        couplings = hop.Dense(given, trainable=True)
        assert not couplings.symmetric and not hop.Dense(given).symmetric
        assert torch.equal(couplings.dense(), given)
    assert not (hop.Dense(weight) + hop.Dense(with_strong_pair(0 * weight))).symmetric
    assert not hop.Sparse(with_strong_pair(weight), trainable=True).symmetric


@pytest.mark.cpu
def test_rounding_still_counts_as_symmetric():
    patterns = hop.patterns.random(30, 100)
    projection = patterns.T @ torch.linalg.inv(patterns @ patterns.T) @ patterns
    assert not torch.equal(projection, projection.T)
    assert all(
        hop.Dense(x).symmetric for x in (projection, 1e6 * projection, with_strong_pair(projection))
    )


class Lower(nn.Module):
    def forward(self, weight):
        return weight.tril()


def train_on(couplings, **options):
    network = hop.HopfieldNetwork(couplings, None, hop.Synchronous(temperature=1, max_steps=2))
    if options.pop("path", False):
        return network.log_prob(torch.ones(3, N))
    return network(torch.ones(N), **options)


def parametrised(couplings, step):
    if not parametrize.is_parametrized(couplings):
        parametrize.register_parametrization(couplings, "weight", step)
    return train_on(couplings)


USES = {
    "inputs": lambda couplings: train_on(couplings, inputs=torch.ones(2, N)),
    "delays": lambda couplings: train_on(couplings.delayed(1)),
    "sum": lambda couplings: 2 * couplings + hop.Transformation.shift(N, 1),
    "log_prob": lambda couplings: train_on(couplings, path=True),
    "parametrisation": lambda couplings: parametrised(couplings, Lower()),
}


@pytest.mark.parametrize("use", USES)
def test_a_blank_start_warns_once_where_direction_matters(use):
    for _ in range(2):
        blank = hop.Dense(torch.zeros(N, N), trainable=True)
        with pytest.warns(hop.HopfieldWarning, match=f"{use}.*symmetric=False") as caught:
            USES[use](blank), USES[use](blank)
        assert len(caught) == 1
    for symmetric in (True, False):
        USES[use](hop.Dense(torch.zeros(N, N), trainable=True, symmetric=symmetric))


def test_a_blank_start_is_silent_elsewhere():
    blank = hop.Dense(torch.zeros(N, N), trainable=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hop.HopfieldWarning)
        train_on(blank + hop.Hebbian(torch.ones(1, N)))
        parametrised(copy.deepcopy(blank), nn.Tanh())
        with torch.no_grad():
            USES["inputs"](blank)
    assert not [each for each in caught if each.category is hop.HopfieldWarning]


def test_a_parameter_is_trained_or_refused_but_never_frozen():
    levels = nn.Parameter(torch.tensor([-1.0, 1.0]))
    for build in (hop.Binary, hop.Quantized, lambda x: hop.Quantized([0, 1, 2], x)):
        with pytest.raises(TypeError, match="cannot be trained"):
            build(levels)
    assert list(hop.potentials.Inhibition(1.0, levels).parameters()) == [levels]


SITES = [
    hop.Potts(4),
    hop.Spherical(2),
    hop.Mixed([(range(12), hop.Potts(3)), (range(12, 32), hop.Potts(5))]),
]


@pytest.mark.parametrize("neurons", SITES)
def test_the_default_layer_settles_on_sites_whatever_training_does(neurons):
    layer = hop.AttractorLayer(32, neurons=copy.deepcopy(neurons))
    layer.network.couplings.weight.data.normal_()
    assert not layer.network.couplings.dense()[:2, :2].any()
    with torch.no_grad():
        assert layer.run(torch.randn(100, 32) / (10 if neurons.discrete else 1)).converged.all()


def test_a_layer_that_was_saved_with_couplings_within_its_sites_keeps_them():
    earlier = hop.AttractorLayer(8)
    model = nn.Sequential(hop.AttractorLayer(8, neurons=hop.Potts(4)))
    model.load_state_dict(nn.Sequential(earlier).state_dict())
    again = hop.AttractorLayer(8, neurons=hop.Potts(4))
    again.load_state_dict(model[0].state_dict())
    assert torch.equal(again.network.couplings.dense(), earlier.network.couplings.dense())


@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize(
    ("neurons", "dynamics"),
    [
        (hop.Potts(3), hop.Asynchronous()),
        (hop.Potts(3), hop.Asynchronous(temperature=5.0, max_steps=2)),
        (hop.Potts(3), hop.Synchronous(temperature=5.0, max_steps=2)),
        (hop.Softmax(3), hop.Continuous()),
        (hop.Mixed([(range(3), hop.Softmax(3)), (range(3, N), hop.Graded())]), hop.Synchronous()),
    ],
)
def test_minus_infinity_rules_out_a_category(neurons, dynamics, trained):
    options = {"symmetric": True, "self_coupling": False, "site_size": 3}
    weight = torch.randn(N, N) / 9
    couplings = hop.Dense(weight + weight.T, trainable=trained, **options)
    network = hop.HopfieldNetwork(couplings, neurons, dynamics)
    external = torch.randn(50, N).index_fill(1, torch.tensor([1]), -torch.inf)
    state = network(torch.zeros(50, N), external=external)
    assert (state[:, 1] == 0).all() and network.energy(state, external).isfinite().all()
    assert_close(state[:, :3].sum(1), torch.ones(50))
    if trained:
        assert torch.autograd.grad(state[:, 0].sum(), couplings.weight)[0].isfinite().all()


@pytest.mark.cpu
def test_a_site_with_no_category_left_is_refused():
    network = hop.HopfieldNetwork(hop.Dense(torch.zeros(4, 4)), hop.Potts(2))
    assert network(torch.zeros(4), external=[-torch.inf, 0, 0, -torch.inf]).tolist() == [0, 1, 1, 0]
    with pytest.raises(ValueError, match="infinity"):
        network(torch.zeros(4), external=[-torch.inf, -torch.inf, 0, 0])


def test_the_carry_of_a_sample_that_has_stopped_does_not_depend_on_its_batch():
    couplings = hop.Dense(0.9 * torch.eye(2)).delayed(2) + hop.Dense(torch.zeros(2, 2)).filtered(2)
    network = hop.HopfieldNetwork(couplings, hop.Graded("relu"), hop.Continuous(dt=0.2))
    external = torch.tensor([[-3.0, -1.0], [1.0, 1.0]])
    both, alone = (network.run(0 * x, external=x) for x in (external, external[:1]))
    assert both.steps[0] < both.steps[1]
    assert_close(both.carry[:1].tensors, alone.carry.tensors)
