"""Under the exact groups, damaged copies are recognised and smooth strangers are not."""

import numpy as np
import pytest
from scipy import ndimage

import torch_hopfield as hop
from tests import pictures, scenes
from tests.reference import array


def digits(rng, side):
    chosen = scenes.grey_digits()[rng.permutation(5000)[:110]]
    return chosen.reshape(110, side, 28 // side, side, -1).mean((2, 4))


def crops(rng, side):
    photo = pictures.photograph("gravel")
    corners = rng.permutation(np.argwhere(np.ones((16, 16))))[:110] * 32
    return np.stack([photo[row : row + side, column : column + side] for row, column in corners])


KINDS = {
    "walks": lambda rng: rng.normal(size=(110, 512)).cumsum(1),
    "walks in three channels": lambda rng: rng.normal(size=(110, 3, 200)).cumsum(2),
    "smooth signals": lambda rng: ndimage.gaussian_filter1d(rng.normal(size=(110, 256)), 3),
    "crops of 12": lambda rng: crops(rng, 12),
    "crops of 32": lambda rng: crops(rng, 32),
    "digits of 14": lambda rng: digits(rng, 14),
    "digits of 28": lambda rng: digits(rng, 28),
}


def blurred(pattern, rng, mode="reflect"):
    return ndimage.uniform_filter(pattern, [3 if n > 3 else 1 for n in pattern.shape], mode=mode)


DAMAGE = {
    "another gain": lambda pattern, rng: 3 * pattern + 1,
    "noise": lambda pattern, rng: rng.normal(pattern, 0.4 * pattern.std()),
    "blur": blurred,
    "blur that wraps": lambda pattern, rng: blurred(pattern, rng, "wrap"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_strangers_are_turned_away(kind):
    stored, others = np.split(KINDS[kind](np.random.default_rng(0)), [10])
    memory = hop.OrbitMemory(stored.shape[1:], "shifts").store(stored)
    assert (array(memory.recognize(others).index) >= 0).sum() <= 5


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_copy_is_accepted_if_it_is_the_best_match(kind, damage):
    rng = np.random.default_rng(0)
    stored = KINDS[kind](rng)[:100]
    memory = hop.OrbitMemory(stored.shape[1:], "shifts").store(stored)
    cues = np.stack([np.roll(DAMAGE[damage](x, rng), rng.integers(9), -1) for x in stored])
    best = array(memory.recognize(cues, min_overlap=-1).index) == np.arange(100)
    accepted = array(memory.recognize(cues).index) >= 0
    assert best.mean() > 0.5 and accepted[best].mean() >= 0.97


def test_blurred_digits_are_all_recognised():
    rng, stored = np.random.default_rng(0), scenes.grey_digits()[::50]
    cues = [np.roll(blurred(x, rng), rng.integers(28, size=2), (0, 1)) for x in stored]
    found = hop.OrbitMemory((28, 28), "shifts").store(stored).recognize(np.stack(cues))
    assert found.index.tolist() == list(range(100))


@pytest.mark.parametrize("kind", ["walks", "crops of 32", "digits of 14"])
def test_a_copy_with_a_gap_is_accepted(kind):
    stored = KINDS[kind](np.random.default_rng(0))[:10]
    cues, length = stored.copy(), stored.shape[-1]
    cues[..., length // 2 : length * 5 // 8] = stored.mean(-1, keepdims=True)
    found = hop.OrbitMemory(stored.shape[1:], "shifts").store(stored).recognize(cues)
    assert found.index.tolist() == list(range(10))
