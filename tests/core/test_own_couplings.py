"""A user's own field: its matrix is found if it is linear, and never used if it is not."""

import pytest
import torch

import torch_hopfield as hop

N = 30


class Own(hop.Couplings):
    def __init__(self, function, size=N):
        super().__init__(size)
        self.function = function

    def field(self, state):
        return self.function(state)


def symmetric():
    weight = torch.randn(N, N).triu(1)
    return weight + weight.T


def by_hand(function, cues, bias=0.0):
    state = cues.clone()
    for _ in range(3):
        for neuron in range(N):
            field = function(state)[:, neuron] + bias
            state[:, neuron] = torch.where(field == 0, state[:, neuron], field.sign())
    return state


def run(couplings, cues, bias=None, **arguments):
    dynamics = hop.Asynchronous("sequential", max_steps=3)
    return hop.HopfieldNetwork(couplings, None, dynamics, bias=bias).run(cues, **arguments)


NONLINEAR = {
    "tanh": lambda h: h.tanh(),
    "affine": lambda h: h + 0.5,
    "rectified": lambda h: h.relu() - 0.3 * h,
    "far clamp": lambda h: h.clamp(-100, 100),
    "faint cube": lambda h: h + 1e-6 * h**3,
    "dead zone": lambda h: h * (h.abs() > 0.3),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_field_that_is_not_linear_is_noticed(name):
    weight, cues = symmetric(), hop.patterns.random(8, N)
    own = Own(lambda state: NONLINEAR[name](state @ weight))
    assert not own.linear and not (2 * own + hop.Dense(weight)).linear
    assert torch.equal(run(own, cues).state, by_hand(own.field, cues))
    with pytest.raises(TypeError, match="not linear"):
        own.dense()
    with pytest.raises(ValueError, match="not linear"):
        own.energy(cues)


@pytest.mark.cpu
@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_linear_field_takes_a_kernel_and_follows_changes_of_its_weights(dtype):
    weight, cues = symmetric().to(dtype), hop.patterns.random(8, N).to(dtype)
    own = Own(lambda state: state @ weight.to(state.dtype))
    for _ in range(3):
        result = run(own, cues)
        assert own.linear and result.engine.name == "visits"
        assert torch.equal(result.state, by_hand(own.field, cues))
        weight.data.copy_(symmetric())


@pytest.mark.parametrize(("divisor", "bias"), [(N, 0.0), (7, 0.0), (N, -2 / N)])
def test_the_matrix_keeps_the_ties_of_the_field(divisor, bias):
    weight, cues = symmetric().round(), hop.patterns.random(200, N)
    own = Own(lambda state: state @ weight / state.new_tensor(divisor))
    assert (own.field(cues) + bias == 0).sum() > 50
    assert torch.equal(run(own, cues, bias).state, by_hand(own.field, cues, bias))


def test_a_field_that_is_linear_only_away_from_a_pattern_still_runs_as_written():
    pattern = hop.patterns.random(1, N)

    def field(state):
        cosine = torch.cosine_similarity(state, pattern, dim=-1)[:, None]
        return state @ pattern.T @ pattern / N - (cosine > 0.85) * 0.1 * pattern * 9

    cues = hop.patterns.corrupt(pattern.expand(5, N), 0.2)
    assert not torch.equal(by_hand(field, cues), pattern.expand(5, N))
    assert torch.equal(run(Own(field), cues).state, by_hand(field, cues))
    with pytest.raises(ValueError, match="linear = False"):
        run(Own(field), cues, record=True)
    declared = type("Declared", (Own,), {"linear": False})(field)
    assert torch.equal(run(declared, cues, record=True).state, by_hand(field, cues))


def test_the_gradient_reaches_the_tensors_behind_the_matrix():
    weight, cues = (symmetric() / 10).requires_grad_(), torch.randn(3, N)
    dynamics = hop.Asynchronous("sequential", max_steps=2)
    own, dense = (
        torch.autograd.grad(hop.HopfieldNetwork(each, hop.Graded(), dynamics)(cues).sum(), weight)
        for each in (Own(lambda state: state @ weight.T), hop.Dense(weight))
    )
    torch.testing.assert_close(own, dense)


def test_blocks_find_the_groups_of_a_linear_field():
    ring = Own(lambda state: state.roll(1, -1) + state.roll(-1, -1))
    own, dense = (
        hop.HopfieldNetwork(each, None, hop.Blocks(temperature=1.0, max_steps=3))
        .run(torch.ones(4, N), generator=torch.Generator().manual_seed(0))
        .state
        for each in (ring, hop.Dense(ring.dense()))
    )
    assert torch.equal(own, dense) and own.min() == -1
