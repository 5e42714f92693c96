"""Parts that a coarse search blurs away: small, thin, dotted, or alike but for a word."""

import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests import pictures
from tests.memories.test_locate import assert_found_at, memory_of
from tests.reference import array

pytestmark = pytest.mark.cpu
UPRIGHT = {"angle": 0, "scale": 1}


def button(word, height=32, width=96):
    image = np.full((height, width), 225, np.uint8)
    cv2.rectangle(image, (1, 1), (width - 2, height - 2), 90)
    (across, down), _ = cv2.getTextSize(word, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 1)
    corner = (width - across) // 2, (height + down) // 2
    cv2.putText(image, word, corner, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 20, 1, cv2.LINE_AA)
    return image / 255


@pytest.mark.parametrize("side", [12, 16, 17, 24])
def test_every_small_crop_is_found_where_it_was_cut(side):
    scene = data.coins()[40:296, 100:356]
    for row, column in [(72, 72), *np.random.default_rng(0).integers(0, 256 - side, (7, 2))]:
        part = scene[row : row + side, column : column + side]
        found = memory_of(part, **UPRIGHT).locate(scene, max_count=1)
        assert_found_at(found, [np.add((row, column), (side - 1) / 2)], 0.1)


def test_a_small_crop_is_found_in_a_turned_scene():
    scene, turn = data.coins()[40:200, 100:260], cv2.getRotationMatrix2D((80, 80), 33, 1.1)
    turned = cv2.warpAffine(scene, turn, (160, 160), flags=cv2.INTER_CUBIC)
    found = memory_of(scene[72:88, 72:88]).locate(turned, max_count=1)
    assert_found_at(found, [(turn @ [79.5, 79.5, 1])[::-1]])


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("size", [(24, 64), (32, 96), (40, 160)])
def test_the_overlap_tells_buttons_apart_by_their_words(size, noise):
    rng, memory = np.random.default_rng(0), memory_of(button("Save", *size), **UPRIGHT)
    shown = [np.pad(button(word, *size), 20, constant_values=0.95) for word in ("Save", "Delete")]
    scene = rng.normal(np.vstack(shown), noise)
    found = memory.locate(scene, min_overlap=0.9)
    assert_found_at(found, [(np.array(shown[0].shape) - 1) / 2])
    assert memory.recognize(rng.normal(button("Delete", *size), noise)).overlap < 0.9


@pytest.mark.parametrize("side", [48, 96])
def test_a_covered_part_is_found_on_a_blank_page(side):
    part = pictures.photograph("camera")[120 : 120 + side, 220 : 220 + side]
    scene = np.pad(part, 40, constant_values=0.9)
    scene[40:-40, 40 : 40 + side // 3] = 0.3
    assert_found_at(memory_of(part, **UPRIGHT).locate(scene), [[39.5 + side / 2] * 2])


@pytest.mark.parametrize("seed", range(3))
def test_noise_turns_no_disc_out_of_a_fixed_angle(seed):
    disc = 1.0 * (np.hypot(*np.mgrid[:32, :32] - 15.5) < 10)
    scene = np.random.default_rng(seed).normal(np.tile(np.pad(disc, 16), (4, 4)), 0.2)
    places = 31.5 + 64 * np.argwhere(np.ones((4, 4)))
    assert_found_at(memory_of(disc, **UPRIGHT).locate(scene), places)


def test_every_tile_of_a_floor_counts():
    tile = ndimage.gaussian_filter(np.random.default_rng(0).random((12, 12)), 1.5)
    found = memory_of(tile, **UPRIGHT).locate(np.tile(tile, (20, 20)))
    assert_found_at(found, 5.5 + 12 * np.argwhere(np.ones((20, 20))))


@pytest.mark.parametrize("ranges", [UPRIGHT, {}])
@pytest.mark.parametrize(("side", "rim"), [(200, 4), (60, 2)])
def test_a_part_that_is_masked_to_its_rim_is_found(side, rim, ranges):
    scene, mask = data.gravel()[:320, :320], np.ones((side, side), bool)
    mask[rim:-rim, rim:-rim] = False
    found = memory_of(scene[100 : 100 + side, 50 : 50 + side], mask, **ranges).locate(scene)
    assert_found_at(found, [(99.5 + side / 2, 49.5 + side / 2)])


@pytest.mark.parametrize("pitch", [2, 3, 4, 6])
def test_dotted_print_is_read_glyph_by_glyph(pitch):
    rng, dots = np.random.default_rng(0), slice(2 + pitch // 2, -2, pitch)
    glyphs = np.zeros((8, 7 * pitch + 4, 5 * pitch + 4))
    glyphs[:, dots, dots] = rng.random((8, 7, 5)) < 0.5
    glyphs = ndimage.gaussian_filter(glyphs, (0, pitch / 6, pitch / 6))
    text, size = rng.integers(8, size=(4, 8)), np.array(glyphs.shape[1:])
    page = np.pad(np.block([[glyphs[k] for k in line] for line in text]), 9)
    found = memory_of(glyphs, **UPRIGHT).locate(page)
    order = assert_found_at(found, 8.5 + size * (np.argwhere(text >= 0) + 0.5))
    assert array(found.index)[order].tolist() == text.ravel().tolist()


STROKES = {
    "P": [[(0, 8), (0, 0), (3, 0), (4, 1), (4, 3), (3, 4), (0, 4)]],
    "B": [[(0, 4), (3, 4), (4, 5), (4, 7), (3, 8), (0, 8), (0, 0), (3, 0), (4, 1), (4, 3), (3, 4)]],
    "F": [[(0, 8), (0, 0), (4, 0)], [(0, 4), (3, 4)]],
    "E": [[(4, 8), (0, 8), (0, 0), (4, 0)], [(0, 4), (3, 4)]],
    "2": [[(0, 1), (1, 0), (3, 0), (4, 1), (4, 3), (0, 6), (0, 8), (4, 8)]],
}


def halftoned(glyph, phase=0):
    """Strokes whose dots lie differently in each print."""
    image = np.zeros((52, 34), np.uint8)
    cv2.polylines(image, [5 * np.array(line) + (7, 6) for line in STROKES[glyph]], False, 1, 4)
    return 1 - image * (0.45 + 0.3 * ((np.indices(image.shape).sum(0) + phase) % 3 == 0))


@pytest.mark.parametrize("phase", [0, 1])
def test_a_glyph_is_found_in_another_print_but_not_in_one_that_lacks_a_stroke(phase):
    page = np.pad(np.hstack([halftoned(glyph, phase) for glyph in "2PF"]), 10, constant_values=1)
    assert_found_at(memory_of(halftoned("2"), **UPRIGHT).locate(page), [(35.5, 26.5)])
    for absent in "BE":
        assert len(memory_of(halftoned(absent), **UPRIGHT).locate(page).index) == 0
