"""Recognition in bad light, the rule for strangers, masks and candidates."""

import copy
import io

import cv2
import numpy as np
import pytest
import torch
from skimage import data
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hopfield as hop
from tests import pictures, scenes
from tests.reference import array


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def stored(patterns, mask=None, **ranges):
    return hop.OrbitMemory(patterns.shape[1:], hop.Poses(**ranges)).store(patterns, mask)


def textures(rng, count, side=32):
    return np.stack([pictures.texture(rng, (side, side)) for _ in range(count)])


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.parametrize(("damage", "least"), [("ramp", 0.9), ("shadow", 0.85), ("cover", 0.7)])
def test_crops_are_recognised_in_bad_light_and_under_cover(rng, damage, least):
    scene = pictures.crop_scene(rng, 40, 150, getattr(pictures, damage))
    index = array(stored(scene.patterns).recognize(scene.cues).index)
    assert (index == scene.which).mean() >= least
    assert ((index != scene.which) & (index >= 0)).mean() <= 0.05


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.parametrize("kind", [pictures.crop_scene, pictures.silhouette_scene])
def test_strangers_are_turned_away(rng, kind):
    scene = kind(rng, 40, 100, stored=False)
    memory = stored(scene.patterns)
    assert (memory.recognize(scene.cues).index >= 0).float().mean() <= 0.05
    assert (memory.recognize(scene.cues[:5], min_overlap=0).index >= 0).any()


@pytest.mark.cpu
def test_the_black_corners_of_a_turned_tile_do_not_count():
    tiles = data.moon().reshape(4, 128, 4, 128).swapaxes(1, 2).reshape(16, 128, 128)
    turn = cv2.getRotationMatrix2D((63.5, 63.5), 30, 1)
    found = stored(tiles).recognize([cv2.warpAffine(tile, turn, (128, 128)) for tile in tiles])
    assert found.index.tolist() == list(range(16))
    assert np.abs(array(found.matrix) - turn).max() < 0.3


@pytest.mark.parametrize("similarity", ["cosine", "dot", "euclidean"])
@pytest.mark.parametrize("group", ["shifts", "dihedral"])
def test_a_flat_pattern_takes_no_cue_but_itself(group, similarity):
    patterns = torch.cat([torch.rand(5, 16, 16), torch.full((1, 16, 16), 0.5)])
    memory = hop.OrbitMemory((16, 16), group, similarity=similarity).store(patterns)
    assert (memory.recognize(torch.rand(30, 16, 16)).index == -1).all()
    assert memory.recognize(patterns[:5]).index.tolist() == list(range(5))
    assert similarity == "dot" or memory.recognize(patterns[5]).index == 5


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("ranges", "angle", "scale", "shift"),
    [
        ({"angle": 20}, 28, 1, 0),
        ({"angle": (0, 90)}, -8, 1, 0),
        ({"scale": (0.9, 1.1)}, 0, 1.2, 0),
        ({"scale": 1}, 0, 0.9, 0),
        ({"shift": 0.05}, 0, 1, 5),
    ],
)
def test_a_pose_outside_the_ranges_is_not_accepted(rng, ranges, angle, scale, shift):
    patterns = scenes.digit_scene(rng, 6, 48, 1, 0).patterns
    cues = [scenes.warped(pattern, angle, scale, shift) for pattern in patterns]
    assert stored(patterns).recognize(cues).index.tolist() == list(range(6))
    for least in (None, 0.5):
        index = stored(patterns, **ranges).recognize(cues, min_overlap=least).index
        assert (index != torch.arange(6)).all()
        assert least or (index == -1).all()


@pytest.mark.parametrize(
    ("ends", "angle"), [((0, 90), 70), ((170, 200), -165), (np.array([-90, -60]), -60)]
)
def test_a_range_of_angles_need_not_be_symmetric(rng, ends, angle):
    patterns = textures(rng, 3)
    found = stored(patterns, angle=ends).recognize(scenes.warped(patterns[1], angle, 1, 0))
    assert found.index == 1 and abs(found.angle - angle) < 0.5


@pytest.mark.parametrize("group", [hop.Poses(), "shifts"])
@pytest.mark.parametrize("rows", [0, 8])
def test_a_blank_known_part_is_no_match_and_no_nan(rng, group, rows):
    patterns = scenes.digit_scene(rng, 4, 48, 1, 0).patterns
    memory = hop.OrbitMemory((48, 48), group).store(patterns)
    found = memory.recognize(patterns, known=np.arange(48)[:, None] < rows)
    assert (found.index == -1).all()
    assert all(part.isfinite().all() for part in (found.overlap, found.element, found.posed))


@pytest.mark.parametrize("group", [hop.Poses(), "shifts"])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_channels_that_come_last_are_refused(group, channels):
    with pytest.raises(ValueError, match="moveaxis"):
        hop.OrbitMemory((200, 200, channels), group)
    with pytest.raises(ValueError, match="moveaxis"):
        hop.OrbitMemory((channels, 20, 20), group).store(np.zeros((20, 20, channels)))


@pytest.mark.cpu
@pytest.mark.parametrize("mirror", [False, True])
def test_the_matrix_is_the_one_that_opencv_takes(rng, mirror):
    pattern = pictures.texture(rng, (40, 56))
    truth = np.add(cv2.getRotationMatrix2D((27.5, 19.5), 125, 1.2), [[0, 0, 3.5], [0, 0, -2]])
    truth = truth @ [[-1, 0, 55], [0, 1, 0], [0, 0, 1]] if mirror else truth
    cue = cv2.warpAffine(pattern, truth, (56, 40), borderMode=cv2.BORDER_REPLICATE)
    found = stored(pattern[None], mirror=True).recognize(cue)
    assert np.abs((array(found.matrix) - truth) @ [[0, 55], [0, 39], [1, 1]]).max() < 0.15
    posed = cv2.warpAffine(pattern, array(found.matrix), (56, 40), borderMode=cv2.BORDER_REPLICATE)
    assert np.abs(posed - array(found.posed)).max() < 0.05 * pattern.std()


@pytest.mark.cpu
def test_a_large_pattern_gets_its_pose_to_a_fraction_of_a_pixel():
    pattern = cv2.resize(data.camera(), (1024, 1024), interpolation=cv2.INTER_CUBIC)
    truth = cv2.getRotationMatrix2D((500, 530), -70, 0.85)
    found = stored(pattern[None]).recognize(cv2.warpAffine(pattern, truth, (1024, 1024)))
    assert found.index == 0
    assert np.abs((array(found.matrix) - truth) @ [[0, 1023], [0, 1023], [1, 1]]).max() < 0.3


@pytest.mark.parametrize("group", [hop.Poses(), "shifts+dihedral"])
def test_candidates_are_different_patterns_with_the_best_first(rng, group):
    patterns = torch.tensor(textures(rng, 8))
    memory = hop.OrbitMemory((32, 32), group).store(patterns)
    cues = patterns[:6].rot90(1, (1, 2)).view(2, 3, 32, 32)
    found, overlaps = memory.candidates(cues, 7), memory.overlaps(cues)
    assert found.posed.shape == found.state.shape == (2, 3, 7, 32, 32)
    assert found.index[..., 0].flatten().tolist() == list(range(6))
    assert (found.index.sort().values.diff() > 0).all() and (found.overlap.diff() <= 0).all()
    assert_close(found.posed, memory.transform(found.state, found.element))
    assert overlaps.argmax(-1).flatten().tolist() == list(range(6))
    assert overlaps.amax(-1).min() > 0.99
    with pytest.raises(ValueError, match="only 8"):
        memory.candidates(cues, 9)


DISC = np.hypot(*np.mgrid[:32, :32] - 15.5) < 13


@pytest.mark.parametrize("group", [hop.Poses(), "shifts+dihedral"])
@pytest.mark.parametrize("mask", [DISC, 255 * DISC.astype(np.uint8)], ids=["bool", "255"])
def test_what_a_mask_hides_never_counts(rng, group, mask):
    patterns, found = textures(rng, 4), []
    cues = np.rot90(np.where(DISC, patterns, textures(rng, 4)), 1, (1, 2))
    for hidden in (np.nan, 1e6):
        memory = hop.OrbitMemory((32, 32), group).store(np.where(DISC, patterns, hidden), mask)
        found.append(memory.recognize(cues))
    assert found[0].index.tolist() == [0, 1, 2, 3] and found[0].overlap.min() > 0.97
    assert_close(found[0].overlap, found[1].overlap)


@pytest.mark.cpu
def test_masked_parts_are_recognised_on_a_busier_background(rng):
    patterns, disc = textures(rng, 20, 48), np.hypot(*np.mgrid[:48, :48] - 23.5) < 18
    shown = np.where(disc, patterns, 4 * textures(rng, 20, 48))
    cues = [scenes.warped(image, rng.uniform(-180, 180), 1, 0) for image in shown]
    assert (stored(patterns, disc).recognize(cues).index == torch.arange(20)).sum() >= 18


def test_masks_follow_their_patterns_through_forgetting_and_saving(rng):
    patterns, file = textures(rng, 3), io.BytesIO()
    memory = stored(patterns[:1]).store(patterns[1:], [DISC, DISC.T | (patterns[0] > 0)])
    assert memory.masks[0].all() and np.array_equal(array(memory.masks[1]), DISC)
    assert torch.equal(copy.deepcopy(memory).forget(0).masks, memory.masks[1:])
    assert copy.deepcopy(memory).forget([1, 2]).state_dict().keys() == {"patterns"}
    torch.save(memory.state_dict(), file)
    state, other = torch.load(io.BytesIO(file.getvalue()), weights_only=True), stored(patterns[:1])
    other.load_state_dict(state)
    assert torch.equal(other.masks, memory.masks)
    del state["masks"]
    with pytest.raises(hop.CheckpointError, match="masks"):
        other.load_state_dict(state)
    other.load_state_dict(stored(patterns).state_dict())
    assert other.masks is None


@pytest.mark.parametrize("call", ["forward", "recognize", "overlaps"])
def test_nan_in_a_cue_is_refused_before_and_after_the_first_search(call):
    patterns = torch.randn(2, 16, 16)
    ask = getattr(hop.OrbitMemory((16, 16), hop.Poses()).store(patterns), call)
    for _ in range(2):
        with pytest.raises(ValueError, match="NaN"):
            ask(patterns.where(patterns < 2, torch.nan))
        ask(patterns)


def test_a_bad_mask_changes_nothing(rng):
    patterns = textures(rng, 2)
    memory = stored(patterns)
    for message, mask in {"hides the whole": [DISC, DISC & False], "broadcast": DISC[1:]}.items():
        with pytest.raises(ValueError, match=message):
            memory.store(patterns, mask)
    assert len(memory) == 2 and memory.masks is None


def test_a_mask_that_leaves_a_silhouette_no_outline_is_refused():
    with pytest.raises(ValueError, match="few pixels"):
        stored(1.0 * DISC[None], DISC)


def test_the_layers_backward_pass_has_no_operator_that_is_random_on_cuda():
    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            names.add(function.__name__.partition(".")[0])
            return function(*args, **(kwargs or {}))

    names, layer = set(), hop.OrbitLookup((8, 8), 2, group=hop.Poses())
    output = layer(torch.randn(2, 8, 8, requires_grad=True)).square().sum()
    with Operators():
        output.backward()
    assert layer.patterns.grad.abs().sum() > 0
    assert "mm" in names and "grid_sampler_2d_backward" not in names
