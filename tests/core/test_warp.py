"""`Warp` against SciPy, products against their factors, and the caps on norms."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array


def blob(shape):
    """A smooth picture that is dark towards its edges."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2.5)
    return noise / np.abs(noise).max() * np.outer(*(np.hanning(side) ** 2 for side in shape))


def warped(picture, **pose):
    flat = torch.tensor(picture).float().flatten()
    return array(hop.Warp(picture.shape, **pose).field(flat)).reshape(picture.shape)


@pytest.mark.parametrize("shape", [(32, 32), (25, 40), (40, 25)])
def test_a_warp_equals_scipy_s(shape):
    picture, centre = blob(shape), (np.array(shape) - 1) / 2
    turned = ndimage.rotate(picture, 15, reshape=False)
    assert_close(warped(picture, angle=15), turned, atol=3e-3, rtol=0)
    expected = ndimage.affine_transform(turned, np.eye(2) / 1.2, centre - centre / 1.2)
    expected = ndimage.shift(expected, (1.5, -2.25))
    found = warped(picture, angle=15, scale=1.2, shift=(1.5, -2.25))
    assert_close(found[3:-3, 3:-3], expected[3:-3, 3:-3], atol=3e-3, rtol=0)


def test_quarter_turns_and_whole_shifts_are_exact_and_the_outside_is_zero():
    pictures = np.random.default_rng(0).integers(9, size=(2, 5, 5)).astype(float)
    for turns in range(-1, 5):
        assert (warped(pictures, angle=90 * turns) == np.rot90(pictures, turns, (1, 2))).all()
    assert (warped(pictures, shift=(2, -1)) == ndimage.shift(pictures, (0, 2, -1), order=0)).all()
    assert not warped(pictures, shift=(1e9, 0)).any()


@pytest.mark.cpu
def test_a_warp_s_gradients_are_those_of_finite_differences():
    def field(angle, scale, shift, state):
        return hop.Warp((3, 4), angle=angle * 1, scale=scale * 1, shift=shift * 1).field(state)

    given = [
        torch.tensor(x).double().requires_grad_() for x in (90.0, 1.1, [0.3, 0.0], [*range(12)])
    ]
    assert torch.autograd.gradcheck(field, given)


@pytest.mark.hardware
def test_a_pose_is_learned_from_films():
    truth = hop.Warp((20, 20), angle=15, scale=1.05, shift=(0.4, 0))
    own, frames = (
        hop.Warp((20, 20), angle=12, trainable=True),
        [torch.tensor(blob((20, 20))).float().flatten()],
    )
    frames += [truth.field(frames[0]), truth.field(truth.field(frames[0]))]
    network = hop.HopfieldNetwork(own, hop.Graded("identity"), hop.Synchronous(max_steps=2))
    optimizer = torch.optim.Adam(
        [{"params": [own.angle], "lr": 0.2}, {"params": [own.scale, own.shift]}], 0.02
    )
    for _ in range(150):
        optimizer.zero_grad()
        F.mse_loss(network.run(frames[0], record=True).trajectory, torch.stack(frames)).backward()
        optimizer.step()
    assert_close(own.state_dict(), truth.state_dict(), atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hop.Warp((9,)), "two dimensions"),
        (lambda: hop.Warp((3, 3), scale=0), "must be positive"),
        (lambda: hop.Warp((3, 3), scale=nn.Parameter(torch.tensor(-1.0))), "must be positive"),
        (lambda: hop.Warp((3, 3), shift=1), "a pair"),
        (lambda: hop.Warp((1 << 13, 1 << 13)), "limit"),
        (lambda: hop.Warp((3, 3)) @ hop.Dense(torch.eye(4)), "cannot be composed"),
        (lambda: hop.LowRank(torch.ones(2, 3), torch.ones(3, 3)), "both have shape"),
        (lambda: hop.Local(torch.ones(2, 2, 3, 3), (3, 5, 5)), "3 channels"),
        (lambda: hop.Local(torch.ones(2, 2, 2), (2, 5)), "odd length"),
    ],
)
def test_bad_parts_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.cpu
def test_the_new_parts_train_where_no_matrix_would_fit():
    shape, size = (2, 256, 256), 2 * 256**2
    patterns = hop.LowRank(torch.randn(2, size), torch.randn(2, size), trainable=True)
    channels = hop.Local(torch.randn(2, 2, 3, 3) / 9, shape, trainable=True)
    couplings = hop.Warp(shape, angle=5, trainable=True) @ (patterns + channels)
    network = hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous(max_steps=2))
    result = network.run(torch.randn(size))
    result.state.square().sum().backward()
    assert result.engine.variant == "recurrence"
    assert all(own.grad.any() for own in network.parameters())


def test_a_product_takes_delays_batches_and_fields_that_are_not_linear():
    first, second, cue = torch.randn(4, 4) / 2, torch.randn(4, 4) / 2, torch.randn(3, 4)

    def run(couplings):
        return hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous(max_steps=5))(cue)

    late = hop.Dense(first).delayed(1) @ (hop.Dense(second) + hop.Dense(first).filtered(2))
    expected = hop.Dense(first @ second) + hop.Dense(first @ first).filtered(2)
    assert_close(run(late), run(expected.delayed(1)))
    stack = torch.randn(3, 4, 4) / 2
    assert_close(run(hop.Dense(first) @ hop.Dense(stack)), run(hop.Dense(first @ stack)))
    fast = hop.FastNeurons(second, torch.cos)
    assert_close((fast @ hop.Dense(first)).field(cue), fast.field(cue @ first.T))
    with pytest.raises(ValueError, match="not linear"):
        run(hop.Dense(first).delayed(1) @ fast)


def test_symmetric_channels_keep_their_energy_under_training():
    couplings = hop.Local(torch.zeros(3, 3, 3, 3), (3, 4, 5), trainable=True, boundary="open")
    couplings.kernel.data.normal_()
    weight, network = couplings.dense(), hop.HopfieldNetwork(couplings)
    assert_close(weight, weight.T)
    assert not weight.diagonal().any()
    for network.dynamics in (hop.Asynchronous(), hop.Blocks()):
        with torch.no_grad():
            result = network.run(torch.randn(4, 60).sign(), record=True)
        assert (
            result.converged.all() and (network.energy(result.trajectory).diff(dim=0) < 1e-4).all()
        )


CAPPED = {
    "low rank": lambda x: hop.LowRank(x(3, 24), x(3, 24), max_norm=0.7),
    "hebbian": lambda x: hop.Hebbian(x(3, 24), max_norm=0.7),
    "mixed": lambda x: hop.Hebbian(x(3, 24), x(3, 3), max_norm=0.7),
    "sites": lambda x: hop.Hebbian(x(3, 24), site_size=4, max_norm=0.7),
    "lattice": lambda x: hop.Local(x(3, 5), (4, 6), max_norm=0.7),
    "channels": lambda x: hop.Local(x(2, 2, 3, 5), (2, 3, 4), max_norm=0.7),
}


@pytest.mark.cpu
@pytest.mark.parametrize("name", CAPPED)
@pytest.mark.parametrize("draw", [torch.randn, torch.ones, lambda *shape: 1e4 * torch.rand(shape)])
def test_a_cap_bounds_the_spectral_norm_and_is_not_far_above_it(name, draw):
    assert 0.2 < torch.linalg.matrix_norm(CAPPED[name](draw).dense(), 2) <= 0.7 + 1e-5
