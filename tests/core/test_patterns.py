import pytest
import torch

import torch_hopfield as hop


def test_random_patterns_use_their_values_evenly():
    values, counts = hop.patterns.random(30, (10, 30), values=(0, 1, 5)).unique(return_counts=True)
    assert values.tolist() == [0, 1, 5]
    assert (counts - 3000).abs().max() < 200


@pytest.mark.parametrize("values", [(-1, 1), (0, 1), (-3, -1, 1, 3)])
def test_corruption_changes_exactly_its_share(values):
    patterns = hop.patterns.random(5, (10, 10), values=values)
    noisy = hop.patterns.corrupt(patterns, 0.17, values=values)
    assert (noisy != patterns).sum((1, 2)).tolist() == [17] * 5
    assert set(noisy.flatten().tolist()) == set(values)


@pytest.mark.cpu  # an accelerator gives NaN instead; see test_launches.py
def test_corruption_refuses_another_alphabet():
    with pytest.raises(ValueError, match="values="):
        hop.patterns.corrupt(torch.tensor([0.0, 1.0]), 0.5)


def test_occlusion_hides_the_lower_rows_of_a_copy():
    images = torch.ones(2, 4, 3)
    assert hop.patterns.occlude(images, 0.25)[0, :, 0].tolist() == [1, 1, 1, 0]
    assert images.all()


def test_binarising_takes_bytes_and_a_threshold():
    images = torch.tensor([0, 100, 200], dtype=torch.uint8)
    assert hop.patterns.binarize(images, 50, values=(0, 1)).tolist() == [0, 1, 1]
