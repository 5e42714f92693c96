"""Continuous poses, on cues that SciPy has warped."""

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

import torch_hopfield as hop
from tests import scenes
from tests.reference import array


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def recognised(scene, **call):
    memory = hop.OrbitMemory(scene.patterns.shape[1:], hop.Poses()).store(scene.patterns)
    found = memory.recognize(scene.cues, **call)
    return found, (array(found.index) == scene.which).mean()


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.parametrize(("noise", "least"), [(0.0, 0.99), (0.15, 0.95)])
def test_1000_digits_are_recognised_in_any_pose(rng, noise, least):
    scene = scenes.digit_scene(rng, 1000, 48, 300, 6, noise)
    found, share = recognised(scene)
    assert share >= least
    assert np.median(abs((array(found.angle) - scene.angle + 180) % 360 - 180)) < 1
    assert np.median(abs(array(found.scale) / scene.scale - 1)) < 0.02
    assert np.median(np.linalg.norm(array(found.shift) - scene.shift, axis=1)) < 0.3
    assert np.median((array(found.posed) - scene.cues).std((1, 2))) < noise + 0.01


@pytest.mark.cpu
@pytest.mark.slow
def test_digits_are_recognised_among_fragments_of_others(rng):
    assert recognised(scenes.digit_scene(rng, 50, 64, 100, 8, fragments=3))[1] >= 0.85


@pytest.mark.cpu
@pytest.mark.slow
def test_crops_of_photographs_are_recognised_from_another_view(rng):
    assert recognised(scenes.photograph_scene(rng, 50, 100))[1] >= 0.95


def test_colour_and_oblong_images(rng):
    assert recognised(scenes.photograph_scene(rng, 10, 10, colour=True, frame=(48, 72)))[1] >= 0.9


@pytest.mark.cpu
@pytest.mark.slow
def test_what_was_never_stored_is_told_apart(rng):
    scene = scenes.digit_scene(rng, 200, 48, 150, 6)
    memory = hop.OrbitMemory((48, 48), hop.Poses()).store(scene.patterns[:100])
    assert roc_auc_score(scene.which < 100, array(memory.recognize(scene.cues).overlap)) >= 0.98
    nothing = torch.cat([torch.randn(20, 48, 48), torch.rand(20, 48, 48), torch.zeros(1, 48, 48)])
    found = memory.recognize(torch.cat([nothing, torch.full((1, 48, 48), 0.3)]))
    assert (found.index == -1).all()
    assert all(part.isfinite().all() for part in (found.overlap, found.element, found.posed))


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (255, 1000)])
def test_brightness_and_contrast_do_not_matter(rng, gain, offset):
    scene = scenes.digit_scene(rng, 10, 40, 6, 4)
    changed = scene._replace(cues=gain * scene.cues + offset, patterns=scene.patterns / gain - 1)
    (plain, _), (found, share) = recognised(scene), recognised(changed)
    assert share == 1
    assert_close(found.element, plain.element, atol=0.1, rtol=0)


@pytest.mark.cpu
@pytest.mark.slow
def test_only_the_known_part_of_a_cue_counts(rng):
    scene, known = scenes.digit_scene(rng, 30, 48, 30, 3), np.arange(48)[:, None] < 28
    covered = np.where(known, scene.cues, 3 * rng.normal(size=(30, 1, 48)))
    found, share = recognised(scene._replace(cues=np.where(known, scene.cues, np.nan)), known=known)
    assert share >= 0.9
    assert torch.equal(
        found.element, recognised(scene._replace(cues=covered), known=known)[0].element
    )
    assert recognised(scene._replace(cues=covered))[1] < 0.5


@pytest.mark.parametrize("similarity", ["cosine", "euclidean"])
def test_discrete_groups_take_a_mask_too(similarity):
    patterns, known = torch.randn(20, 8, 8) + 5, torch.rand(8, 8) < 0.4
    cue = torch.where(known, patterns[7].rot90().roll((2, 3), (0, 1)), 100)
    memory = hop.OrbitMemory((8, 8), "shifts+dihedral", similarity=similarity).store(patterns)
    found = memory.recognize(cue, known=known)
    assert (found.index, found.shift.tolist(), found.angle) == (7, [2, 3], None)
    assert found.overlap.item() == pytest.approx(1)
    assert torch.equal(memory(cue, known=known), patterns[7])


def test_mirror_images_and_narrow_ranges(rng):
    patterns = scenes.digit_scene(rng, 10, 36, 1, 0).patterns
    cue = scenes.warped(patterns[4][:, ::-1], -25, 1.0, np.array([1.5, -2.25]))
    memory = hop.OrbitMemory((36, 36), hop.Poses(angle=40, scale=1, mirror=True)).store(patterns)
    found = memory.recognize(cue)
    assert (found.index, found.mirrored, len(found)) == (4, True, 7)
    assert_close(found.element, torch.tensor([-25, 1, 1.5, -2.25, 1]), atol=0.2, rtol=0)
    assert np.abs(array(memory.transform(patterns[4], [-25, 1, 1.5, -2.25, 1])) - cue).max() < 1e-4
    upside_down = memory.recognize(np.rot90(patterns, 2, (1, 2)))
    assert upside_down.angle.abs().max() <= 40.001


def test_the_search_follows_the_patterns_as_they_change(rng):
    first, second = torch.tensor(scenes.digit_scene(rng, 400, 28, 1, 0).patterns).float().chunk(2)
    memory = hop.OrbitMemory((28, 28), hop.Poses()).store(first)
    assert memory.recognize(first[150]).index == 150
    assert memory.forget([0]).recognize(first[150]).index == 149
    memory.patterns.copy_(second[1:])
    assert memory.recognize(second[150]).index == 149


def test_the_layer_is_nearly_invariant_and_exactly_so_for_quarter_turns(rng):
    images = scenes.digit_scene(rng, 20, 40, 1, 0).patterns
    layer = hop.OrbitLookup((40, 40), 20, group=hop.Poses(shift=0.1))
    layer.patterns.data = torch.tensor(
        images / np.linalg.norm(images, axis=(1, 2), keepdims=True)
    ).float()
    moved = np.stack([scenes.warped(image, 50, 1.0, np.array([2, -1])) for image in images])
    plain, turned = (layer(torch.tensor(x).float()) for x in (images, moved))
    assert (turned - plain).norm() < 0.15 * (plain - plain.mean(0)).norm()
    assert_close(layer(torch.tensor(images).float().rot90(1, (1, 2))), plain, atol=1e-4, rtol=0)


def test_gradcheck_of_the_layer():
    layer = hop.OrbitLookup((2, 4, 5), 2, group=hop.Poses(angle=20, mirror=True)).double()
    images = torch.randn(2, 2, 4, 5).double().requires_grad_()

    def call(images, patterns):
        return torch.func.functional_call(layer, {"patterns": patterns}, images)

    assert torch.autograd.gradcheck(call, (images, layer.patterns), fast_mode=True)


REFUSED = {
    "at most 180": lambda: hop.Poses(angle=360),
    "at least 0": lambda: hop.Poses(shift=-0.1),
    "share of the side, must be at most 0.5": lambda: hop.Poses(shift=6),
    "smallest, largest": lambda: hop.Poses(scale=(1.4, 0.7)),
    "scale must be at least": lambda: hop.Poses(scale=(0, 1)),
    "True or False": lambda: hop.Poses(mirror="yes"),
    "group='shifts' for sequences": lambda: hop.OrbitMemory(100, hop.Poses()),
    "spatial_dims=1": lambda: hop.OrbitLookup((8, 8), 2, group=hop.Poses(), spatial_dims=1),
    "channels first": lambda: hop.OrbitMemory((32, 32, 3), hop.Poses()),
    "matched by correlation": lambda: hop.OrbitMemory((8, 8), hop.Poses(), similarity="dot"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_misuse_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()
