import math

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from torch_hopfield import theory


def test_a_line_forms_plateaus_and_an_odd_boundary_leaves_one_kink():
    settings = {"kernel": theory.box_kernel(11), "temperature": 0.5}
    z = theory.field_flow(torch.rand(400) * 2 - 1, [40], **settings)[0]
    assert (z.min().item(), z.max().item()) == pytest.approx((-0.9575, 0.9575), abs=1e-4)
    kink = theory.field_flow(torch.rand(60) - 0.2, [60], boundary="odd", **settings)[0]
    assert 0 < kink[0] < 0.3
    assert (kink.diff() >= 0).all()
    assert kink[-1].item() == pytest.approx(0.9575, abs=1e-4)
    whole = theory.field_flow(
        torch.cat([kink, kink.flip(0), -kink, -kink.flip(0)]), [5], **settings
    )
    assert_close(whole[0, :60], kink)


def test_the_checked_uniform_solution_in_two_dimensions():
    start, kernel = torch.rand(50, 50), theory.box_kernel(3, 2)
    z = theory.field_flow(start, [80], kernel=kernel, temperature=1 / 1.08, dt=0.5)
    assert_close(z, torch.full_like(z, 0.4573), atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(30,), (8, 7), (5, 4, 6)])
@pytest.mark.parametrize("boundary", ["periodic", "open", "odd"])
@pytest.mark.parametrize("with_patterns", [False, True])
def test_the_free_energy_never_rises(shape, boundary, with_patterns):
    settings = {
        "kernel": theory.box_kernel(3, len(shape)),
        "temperature": 0.6,
        "boundary": boundary,
        "patterns": torch.randn(2, *shape) / 2 if with_patterns else None,
    }
    z = theory.field_flow(torch.rand(2, *shape).double() * 2 - 1, torch.arange(20) / 4, **settings)
    energies = theory.free_energy(z, **settings)
    assert energies.shape == (20, 2)
    assert (energies.diff(dim=0) < 0).all()


def test_the_vector_form_reduces_to_the_scalar_form_and_to_the_overlap_flow():
    settings = {"kernel": theory.box_kernel(5), "temperature": 0.7}
    patterns, z = torch.randn(2, 20) / 2, torch.rand(20)
    vector = theory.local_overlap_flow(z * patterns, [2], patterns=patterns, **settings)
    assert_close(vector, theory.field_flow(z, [2], patterns=patterns, **settings) * patterns[None])
    start = torch.tensor([0.5, 0.1, -0.2])
    uniform = theory.local_overlap_flow(start[:, None].expand(3, 20), [2], **settings)
    assert_close(uniform[..., 0], theory.overlap_flow(start, [2], temperature=0.7))


def test_a_network_with_local_couplings_follows_the_field_equation():
    patterns, kernel = hop.patterns.random(2, 3000), theory.box_kernel(301)
    start = torch.zeros(2, 3000)
    start[0, :1000] = 0.8
    cues = torch.where(2 * torch.rand(200, 3000) - 1 < start[0] * patterns[0], 1.0, -1.0)
    dynamics = hop.Asynchronous("poisson", temperature=0.6, max_steps=3)
    final = hop.HopfieldNetwork(hop.Local(kernel, 3000, patterns), None, dynamics)(cues)
    predicted = theory.local_overlap_flow(start, [3], kernel=kernel, temperature=0.6)[0, 0]
    coarse = (x.view(5, -1).mean(1) for x in (final.mean(0) * patterns[0], predicted))
    assert_close(*coarse, atol=0.05, rtol=0)


def test_critical_temperatures():
    assert theory.critical_temperature(theory.gaussian_kernel(2, 3)).item() == pytest.approx(1)
    assert theory.critical_temperature([-1, 0, -1]) == pytest.approx(2)
    chain = theory.critical_temperature([0.5, 0, 0.5], 9, boundary="open")
    assert chain == pytest.approx(math.cos(math.pi / 10))
    assert theory.critical_temperature([1.0], patterns=torch.ones(3, 5)) == pytest.approx(3)
    with pytest.raises(ValueError, match="limit"):
        theory.critical_temperature(torch.ones(3, 3), (1000, 1000), boundary="open")


def test_only_waves_longer_than_the_shortest_unstable_wavelength_grow():
    wavelength = theory.shortest_unstable_wavelength(0.5, radius=4.0)
    assert wavelength == pytest.approx(4 * math.pi * math.sqrt(2 / 3 / math.log(2)))
    for length in (math.floor(wavelength), math.ceil(wavelength)):
        wave = 1e-3 * (2 * math.pi * torch.arange(length) / length).cos()[:, None, None]
        later = theory.field_flow(wave, [1], kernel=theory.gaussian_kernel(4, 3), temperature=0.5)
        assert (later.max() > wave.max()) == (length > wavelength)
    assert theory.shortest_unstable_wavelength(1.0) == math.inf
