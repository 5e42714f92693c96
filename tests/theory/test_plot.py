import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image

import torch_hopfield as hop
from torch_hopfield import plot


def flip_flop(neurons=None):
    return hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]], trainable=True), neurons)


PICTURES = {
    "patterns": lambda ax: plot.patterns(torch.randn(5, 16), columns=3, ax=ax),
    "recall": lambda ax: plot.recall(torch.randn(20, 4, 6), ax=ax),
    "overlaps": lambda ax: plot.overlaps(torch.rand(5, 2), torch.rand(50, 2), ax=ax),
    "energy": lambda ax: plot.energy(torch.rand(5, requires_grad=True), ax=ax),
    "flow": lambda ax: plot.flow(temperature=0.5, runs=torch.rand(4, 3, 2), ax=ax),
    "landscape": lambda ax: plot.landscape(flip_flop(hop.Graded()), runs=torch.rand(4, 2), ax=ax),
    "state_space": lambda ax: plot.state_space(hop.analysis.StateSpace(flip_flop()), ax=ax),
    "field": lambda ax: plot.field(torch.randn(3, 4, 5).bfloat16(), ax=ax),
    "capacity": lambda ax: plot.capacity(hop.analysis.capacity_curve(50, [0.1, 0.3]), ax=ax),
    "phase_diagram": lambda ax: plot.phase_diagram(ax=ax),
}


@pytest.mark.parametrize("name", PICTURES)
def test_every_function_draws_on_the_axes_that_it_is_given(name):
    ax = Figure().subplots()
    assert PICTURES[name](ax) is ax
    assert ax.has_data() or ax.texts
    ax.figure.draw_without_rendering()


def test_a_match_is_drawn_as_the_frame_of_its_pattern():
    scene = torch.nn.functional.avg_pool2d(torch.randn(1, 94, 124), 5, stride=1)[0]
    memory = hop.OrbitMemory((40, 30), hop.Poses()).store(scene[20:50, 60:100].rot90())
    ax = plot.matches(scene, memory.locate(scene), ax=Figure().subplots())
    (outline,) = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(
        [outline.min(0), outline.max(0)], [[59.5, 19.5], [99.5, 49.5]], atol=0.1
    )
    np.testing.assert_allclose(outline[1], [99.5, 34.5], atol=0.1)
    assert not plot.matches(scene, memory.locate(scene, max_count=0), ax=Figure().subplots()).lines


def test_a_grid_holds_each_image_in_its_place():
    images = torch.arange(3.0)[:, None, None].expand(3, 2, 2)
    shown = plot.patterns(images, columns=2, ax=Figure().subplots()).images[0].get_array()
    np.testing.assert_array_equal(shown.filled(-1)[::3, ::3], [[0, 1], [2, -1]])


def test_the_graph_has_an_arrow_for_every_downhill_move():
    ax = PICTURES["state_space"](Figure().subplots())
    arrows = [text for text in ax.texts if not text.get_text()]
    assert [(arrow.xyann[1], arrow.xy[1]) for arrow in arrows] == [(1, -1)] * 4


def test_an_animation_has_a_frame_for_every_step(tmp_path):
    plot.animate(torch.randn(4, 9), ax=Figure().subplots()).save(tmp_path / "run.gif", "pillow")
    assert Image.open(tmp_path / "run.gif").n_frames == 4


def test_a_run_without_a_trajectory_is_refused():
    with pytest.raises(ValueError, match="record=True"):
        plot.recall(flip_flop().run(torch.ones(2)))
