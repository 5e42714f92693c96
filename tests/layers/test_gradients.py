import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_hopfield as hop
from tests.reference import all_states

N = 6
COUPLINGS = {
    "dense": lambda: hop.Dense(torch.randn(N, N) / 5, trainable=True),
    "capped": lambda: hop.Dense(torch.randn(N, N), symmetric=True, trainable=True, max_norm=0.7),
    "sparse": lambda: hop.Sparse(torch.randn(N, N).triu(2) / 3, trainable=True),
    "hebbian": lambda: hop.Hebbian(torch.randn(2, N), torch.randn(2, 2) / 4, trainable=True),
    "local": lambda: hop.Local(torch.randn(3, 3) / 6, (2, 3), trainable=True),
    "strength": lambda: nn.Parameter(torch.tensor(0.4)) * hop.Transformation.shift(N, 1),
    "fast": lambda: hop.FastNeurons(torch.randn(2, N) / 4, torch.cos, trainable=True),
}


def network(name, dynamics, gradient="auto", neurons=None):
    torch.manual_seed(1)
    neurons = neurons or hop.Graded()
    return hop.HopfieldNetwork(
        COUPLINGS[name](), neurons, dynamics, bias=True, gradient=gradient
    ).double()


def gradients(module, cue, external, **call):
    output = module(cue, external=external, **call)
    weights = torch.linspace(-1, 2, output.numel()).view_as(output)
    return torch.autograd.grad((output * weights).sum(), [external, *module.parameters()])


@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.parametrize(
    "dynamics",
    [
        hop.Synchronous(max_steps=3),
        hop.Asynchronous("sequential", max_steps=2),
        hop.Continuous(method="rk4", dt=0.5, max_steps=2),
    ],
    ids=lambda dynamics: type(dynamics).__name__,
)
def test_gradcheck_of_unrolled_runs(name, dynamics):
    module = network(name, dynamics)
    names, parameters = zip(*module.named_parameters(), strict=True)

    def run(cue, external, *values):
        state = dict(zip(names, values, strict=True))
        return torch.func.functional_call(module, state, cue, {"external": external})

    cue, external = (torch.rand(2, N).double().requires_grad_() for _ in range(2))
    assert torch.autograd.gradcheck(run, (cue, external, *parameters), fast_mode=True)


@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.parametrize("clamped", [False, True])
def test_implicit_gradients_equal_long_unrolled_ones(name, clamped):
    cue, external = torch.rand(3, N).double(), torch.randn(3, N).double().requires_grad_()
    clamp = torch.arange(N) < 2 if clamped else None
    dynamics = hop.Continuous(tau=0.9, dt=0.5, form="rate", tol=1e-12)
    results = (
        gradients(network(name, dynamics, gradient), cue, external, clamp=clamp)
        for gradient in ("implicit", "unrolled")
    )
    assert_close(*results, atol=1e-8, rtol=1e-6)


def test_implicit_gradients_hold_where_plain_iteration_would_diverge():
    weight, external = torch.tensor([[0.0, -3], [3, 0]]).double(), torch.zeros(2).double()
    dynamics = hop.Continuous(tol=1e-12)
    module = hop.HopfieldNetwork(hop.Dense(weight), hop.Graded(), dynamics, gradient="implicit")
    jacobian = torch.autograd.functional.jacobian(
        lambda x: module(external, external=x), external + 0
    )
    assert_close(jacobian, (torch.eye(2) - weight).inverse())


@pytest.mark.parametrize("name", COUPLINGS)
def test_implicit_second_derivatives_are_right_and_a_third_raises(name):
    cue, external = torch.rand(N).double(), torch.randn(N).double().requires_grad_()
    dynamics, found = hop.Synchronous(tol=1e-13, max_steps=150), []
    for gradient in ("unrolled", "implicit"):
        module = network(
            name,
            hop.Continuous(dt=0.5, form="rate", tol=1e-13) if name == "hebbian" else dynamics,
            gradient,
        )

        def total(x, module=module):
            return module(cue, external=x).cumsum(0).square().sum()

        (slope,) = torch.autograd.grad(total(external), external, create_graph=True)
        penalty = torch.autograd.grad(
            slope.square().sum(), [*module.parameters()], retain_graph=True
        )
        products = torch.autograd.functional.hvp(total, external, cue)
        found.append((torch.autograd.functional.hessian(total, external), penalty, products))
    assert_close(*found, atol=1e-7, rtol=1e-6)
    (curvature,) = torch.autograd.grad(slope.sum(), external, create_graph=True)
    with pytest.raises(RuntimeError, match="no third"):
        curvature.sum().backward()


def test_what_implicit_gradients_cannot_do_is_said():
    module, cue = network("dense", hop.Synchronous(), "implicit"), torch.rand(N).double()
    with pytest.warns(hop.HopfieldWarning, match="gradient to the cue is zero"):
        module(cue.clone().requires_grad_())
    with pytest.raises(ValueError, match=r"torch\.func"):
        torch.func.grad(lambda x: module(cue, external=x).sum())(cue)
    with pytest.warns(hop.HopfieldWarning, match="no fixed point"):
        network("dense", hop.Synchronous(max_steps=1), "implicit")(cue)


@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Synchronous])
@pytest.mark.parametrize("temperature", [0.0, 0.7])
def test_straight_through_runs_stay_exact_and_reach_every_input(name, dynamics, temperature):
    dynamics = dynamics(temperature=temperature, max_steps=4)
    module = network(name, dynamics, "straight-through", hop.Binary()).float()
    cue, external = (torch.randn(3, N, requires_grad=True) for _ in range(2))
    torch.manual_seed(2)
    output = module(cue, external=external)
    torch.manual_seed(2)
    with torch.no_grad():
        assert torch.equal(output, module(cue, external=external))
    found = torch.autograd.grad(output, [cue, external, *module.parameters()], torch.randn(3, N))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in found)


@pytest.mark.parametrize(("gradient", "steps"), [("straight-through", 100), ("stepwise", 2)])
def test_forward_mode_agrees_with_reverse_mode_for_discrete_neurons(gradient, steps):
    dynamics = hop.Asynchronous("sequential", max_steps=steps)
    module = network("dense", dynamics, gradient, hop.Binary()).float()
    cue = torch.randn(N)
    forward, reverse = torch.func.jacfwd(module)(cue), torch.func.jacrev(module)(cue)
    assert forward.any()
    assert_close(forward, reverse)


def test_straight_through_training_learns_to_recall():
    patterns = hop.patterns.random(12, 30)
    module = hop.HopfieldNetwork(hop.Dense(torch.zeros(30, 30), trainable=True))
    optimizer = torch.optim.Adam(module.parameters(), 0.02)
    for _ in range(200):
        optimizer.zero_grad()
        (module(hop.patterns.corrupt(patterns, 0.05)) - patterns).square().mean().backward()
        optimizer.step()
    assert module.is_fixed_point(patterns).all()


@pytest.mark.parametrize(
    "optimizer",
    [getattr(torch.optim, name) for name in ("AdamW", "Muon") if hasattr(torch.optim, name)],
)
def test_symmetry_and_the_zero_diagonal_survive_training(optimizer):
    couplings = hop.Dense(hop.rules.hebb(torch.randn(3, N)), trainable=True)
    start, steps = couplings.dense().detach(), optimizer(couplings.parameters(), lr=0.1)
    for _ in range(5):
        steps.zero_grad()
        (couplings.field(torch.randn(4, N)) * torch.randn(4, N)).sum().backward()
        steps.step()
    weight = couplings.dense()
    assert not torch.allclose(weight, start)
    assert torch.equal(weight, weight.T)
    assert not weight.diagonal().any()


def test_equilibrium_propagation_matches_the_true_gradient():
    module = network("capped", hop.Synchronous(tol=1e-13, max_steps=200))
    start, external = torch.zeros(4, N).double(), torch.randn(4, N).double().requires_grad_()

    def cost(state):
        return (state[..., :2] - 0.3).square().sum(-1)

    estimate = hop.equilibrium_propagation(module, start, cost, external=external, beta=1e-4)
    exact = cost(module(start, external=external)).mean()
    assert_close(estimate, exact)
    inputs = [external, *module.parameters()]
    assert_close(
        *(torch.autograd.grad(loss, inputs) for loss in (estimate, exact)), atol=1e-6, rtol=0
    )


def test_contrastive_divergence_with_long_chains_is_the_likelihood_gradient():
    couplings = hop.Dense(hop.rules.hebb(torch.randn(2, 4)), trainable=True)
    dynamics = hop.Asynchronous(temperature=1.5, max_steps=30)
    module = hop.HopfieldNetwork(couplings, None, dynamics, bias=True)
    data = hop.patterns.random(4, 4).repeat(10_000, 1)
    exact = module.energy(data).mean() / 1.5 + (module.energy(all_states(4)) / -1.5).logsumexp(0)
    losses = hop.contrastive_divergence(module, data), exact
    assert_close(
        *(torch.autograd.grad(x, [*module.parameters()]) for x in losses), atol=0.015, rtol=0
    )


@pytest.mark.parametrize("gradient", ["auto", "implicit"])
def test_the_default_attractor_layer_trains_and_stays_convergent(gradient):
    layer, inputs = hop.AttractorLayer(16, gradient=gradient), torch.randn(200, 2)
    model, labels = nn.Sequential(nn.Linear(2, 16), layer, nn.Linear(16, 2)), inputs.prod(1) > 0
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels.long()).backward()
        optimizer.step()
    assert (model(inputs).argmax(1) == labels).float().mean() > 0.95
    field = model[0](inputs)
    result = layer.run(field)
    assert result.converged.all()
    assert_close(result.state, layer.network.field(result.state, field).tanh(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_a_potential_of_one_s_own_is_differentiated_inside_a_checkpoint(gradient):
    module = network("fast", hop.Synchronous(max_steps=200), gradient)
    external = torch.randn(3, N, dtype=torch.float64, requires_grad=True)

    def settle(field):
        return module(torch.zeros_like(field), external=field)

    outputs = settle(external), checkpoint(settle, external, use_reentrant=False)
    leaves = [external, *module.parameters()]
    assert_close(*(torch.autograd.grad(each.sin().sum(), leaves) for each in outputs))


@pytest.mark.filterwarnings("ignore:the default Euler dynamics of this AttractorLayer took")
@pytest.mark.parametrize("name", COUPLINGS)
def test_any_couplings_fit_in_an_attractor_layer(name):
    layer = hop.AttractorLayer(N, couplings=COUPLINGS[name]())
    result = layer.run(torch.randn(3, N))
    result.state.square().sum().backward()
    assert result.converged.all()
    assert all(parameter.grad.any() for parameter in layer.parameters())


@pytest.mark.parametrize("group", ["shifts", "dihedral", "shifts+dihedral"])
def test_orbit_lookup_is_invariant_and_differentiable(group):
    layer, images = (
        hop.OrbitLookup((2, 4, 4), 3, group=group).double(),
        torch.randn(2, 2, 4, 4).double(),
    )
    moved = images.roll((1, 3), (2, 3)) if "shifts" in group else images
    moved = moved.flip(2).rot90(1, (2, 3)) if "dihedral" in group else moved
    assert_close(layer(moved), layer(images))
    assert not torch.allclose(layer(images.flip(1)), layer(images))
    assert torch.autograd.gradcheck(layer, images.requires_grad_())


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda w: (hop.Dense(w), None, hop.Synchronous(temperature=1)), "Synchronous"),
        (lambda w: (hop.Dense(w), hop.Graded(), hop.Continuous(temperature=1)), "Continuous"),
        (lambda w: (hop.Dense(w + torch.eye(3)), None, hop.Blocks(temperature=1)), "itself"),
        (lambda w: (hop.Local([1, 1, 1], 3), None, hop.Asynchronous(temperature=1)), "itself"),
        (
            lambda w: (hop.Dense(w).rescaled(2, 1), None, hop.Asynchronous(temperature=1)),
            "rescaled",
        ),
    ],
)
def test_contrastive_divergence_refuses_what_does_not_sample_boltzmann(parts, message):
    with pytest.raises(ValueError, match=message):
        hop.contrastive_divergence(hop.HopfieldNetwork(*parts(1 - torch.eye(3))), torch.ones(3))
