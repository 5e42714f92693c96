"""Parts in scenes that SciPy and OpenCV have composed."""

import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_hopfield as hop
from tests import pictures, scenes
from tests.reference import array


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def pasted(scene, part, place, angle=0, scale=1, mask=None):
    shift = np.array(place) - (np.array(scene.shape) - 1) / 2
    mask = np.ones_like(part) if mask is None else 1.0 * mask
    shown, cover = (scenes.warped(x, angle, scale, shift, scene.shape) for x in (part, mask))
    return scene + cover * (shown - scene)


def memory_of(parts, mask=None, **ranges):
    return hop.OrbitMemory(np.shape(parts)[-2:], hop.Poses(**ranges)).store(parts, mask)


def assert_found_at(found, places, tolerance=0.5):
    """The order in which the matches answer `places`."""
    assert len(found.index) == len(places)
    distances = np.linalg.norm(array(found.position) - np.array(places)[:, None], axis=2)
    assert distances.min(1).max() < tolerance
    return distances.argmin(1)


def test_every_instance_of_every_pattern_is_found_in_any_light(rng):
    parts, scene = (
        [pictures.texture(rng, (40, 40)) for _ in range(3)],
        pictures.texture(rng, (150, 190)),
    )
    poses = [(0, (40, 40.5), 30, 1.2), (0, (105, 60), -140, 0.8), (2, (70.3, 140), 95, 1)]
    for index, *pose in poses:
        scene = pasted(scene, parts[index], *pose)
    memory, scene = (
        memory_of(parts),
        scene * np.linspace(0.3, 1, 190) + np.linspace(0, 9, 150)[:, None],
    )
    found = memory.locate(scene)
    order = assert_found_at(found, [pose[1] for pose in poses])
    assert array(found.index)[order].tolist() == [0, 0, 2]
    np.testing.assert_allclose(array(found.angle)[order], [30, -140, 95], atol=0.5)
    np.testing.assert_allclose(array(found.scale)[order], [1.2, 0.8, 1], atol=0.01)
    assert (found.overlap.diff() <= 0).all()
    assert torch.equal(memory.locate(scene, max_count=2).position, found.position[:2])
    hidden = np.where(np.arange(190) < 100, scene, np.nan)
    assert memory.locate(hidden, known=np.arange(190) < 100).index.tolist() == [0, 0]


@pytest.mark.parametrize("scene", ["texture", "flat", "noise"])
def test_finding_nothing_is_normal(rng, scene):
    scenery = {"texture": pictures.texture(rng, (90, 90)), "noise": rng.random((90, 90))}
    found = memory_of(pictures.texture(rng, (32, 32))).locate(scenery.get(scene, np.ones((90, 90))))
    assert [tuple(part.shape) for part in found] == [(0,)] * 5 + [(0, 2), (0, 2, 3)]


@pytest.mark.cpu
@pytest.mark.parametrize("shape", ["ring", "cross", "square"])
def test_a_symmetric_part_is_reported_once(shape):
    rows, columns = abs(np.mgrid[:48, :48] - 23.5)
    part = {
        "ring": abs(np.hypot(rows, columns) - 14) < 4,
        "cross": (np.minimum(rows, columns) < 5) & (np.maximum(rows, columns) < 18),
        "square": np.maximum(rows, columns) < 14,
    }[shape]
    part = ndimage.gaussian_filter(1.0 * part, 0.7)
    scene = pasted(pasted(np.zeros((120, 160)), part, (50, 40), 20), part, (70, 115), -65, 1.25)
    assert_found_at(memory_of(part, mirror=True).locate(scene), [(50, 40), (70, 115)])


@pytest.mark.cpu
def test_parts_that_overlap_are_both_reported():
    rows, columns = np.mgrid[:80, :80] - 39.5
    hook = (abs(np.hypot(rows, columns) - 27) < 4 + rows / 15) & ((columns < 12) | (rows < -8))
    hook = ndimage.gaussian_filter(1.0 * hook, 0.7)
    places, blank = [(70, 70), (78, 98)], np.zeros((150, 170))
    scene = np.maximum(pasted(blank, hook, places[0], 10), pasted(blank, hook, places[1], 120))
    mask = ndimage.binary_dilation(hook > 0.5, iterations=4)
    assert_found_at(memory_of(hook, mask).locate(scene), places)


@pytest.mark.cpu
@pytest.mark.parametrize(("column", "count"), [(24, 1), (16, 1), (4, 0)])
def test_a_part_at_the_edge_needs_three_quarters_in_view(rng, column, count):
    part = pictures.texture(rng, (48, 48))
    found = memory_of(part).locate(pasted(pictures.texture(rng, (100, 100)), part, (50, column)))
    assert array(found.position).round().tolist() == [[50, column]] * count


@pytest.mark.cpu
def test_parts_on_the_seams_of_a_large_scene_are_reported_once(rng):
    part, scene = pictures.texture(rng, (40, 40)), pictures.texture(rng, (600, 600))
    places = [(299.5, 299.5), (300, 100), (500, 302), (100, 290)]
    for place in places:
        scene = pasted(scene, part, place, rng.uniform(-180, 180))
    assert_found_at(memory_of(part, scale=1).locate(scene), places)


@pytest.mark.cpu
@pytest.mark.parametrize("mirror", [False, True])
def test_the_matrix_lays_a_masked_colour_part_over_its_instance(rng, mirror):
    part = np.dstack([pictures.texture(rng, (60, 90)) for _ in range(3)])
    mask = np.zeros((60, 90), np.uint8)
    mask[4:44, 40:88] = 255
    truth = np.add(cv2.getRotationMatrix2D((0, 0), 50, 1.1), [[0, 0, 10], [0, 0, 130]])
    truth = truth @ [[-1, 0, 89], [0, 1, 0], [0, 0, 1]] if mirror else truth
    scene = cv2.warpAffine(part, truth, (160, 200))
    memory = hop.OrbitMemory((3, 60, 90), hop.Poses(mirror=True))
    found = memory.store(np.moveaxis(part, -1, 0), mask).locate(np.moveaxis(scene, -1, 0))
    assert found.mirrored.tolist() == [mirror]
    assert np.abs((array(found.matrix) - truth) @ [[40, 87], [4, 43], [1, 1]]).max() < 0.2
    assert_found_at(found, [(truth @ [44.5, 29.5, 1])[::-1]])


@pytest.mark.cpu
@pytest.mark.slow
def test_crops_are_located_in_turned_and_noisy_photographs(rng):
    near = []
    for _ in range(60):
        part, scene, position, *_ = pictures.search(rng)
        errors = np.linalg.norm(array(memory_of(part).locate(scene).position) - position, axis=1)
        assert (errors < 1).all() and len(errors) <= 1
        near.append(len(errors))
    assert np.mean(near) >= 0.95


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="the photograph of grass holds near copies of its own parts")
def test_a_crop_of_grass_is_found_only_once():
    rng = np.random.default_rng(0)
    for _ in range(20):
        part, scene, *_ = pictures.search(rng, names=["grass"])
        assert len(memory_of(part).locate(scene).index) == 1


REFUSED = {
    "smaller than every pose": lambda memory: memory.locate(torch.rand(20, 200)),
    "channels first": lambda memory: memory.locate(torch.rand(64, 64, 3)),
    "convert both to grey": lambda memory: memory.locate(torch.rand(3, 64, 64)),
    "NaN": lambda memory: memory.locate(torch.full((64, 64), torch.nan)),
    "the limit is": lambda memory: memory.locate(np.broadcast_to(np.uint8(0), (10**5, 10**5))),
    "max_count": lambda memory: memory.locate(torch.rand(64, 64), max_count=-1),
    "is empty": lambda memory: hop.OrbitMemory((8, 8), hop.Poses()).locate(torch.rand(64, 64)),
    "needs Poses": lambda memory: hop.OrbitMemory((8, 8)).locate(torch.rand(64, 64)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_misuse_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](memory_of(np.random.default_rng(0).random((32, 32))))
