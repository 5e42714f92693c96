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


def new_axes():
    return Figure().subplots()


def test_recall_shows_evenly_spaced_steps_under_their_numbers():
    ax = plot.recall(torch.arange(7.0)[:, None, None].expand(7, 2, 2), frames=3, ax=new_axes())
    np.testing.assert_array_equal(ax.images[0].get_array()[0, ::3], [0, 3, 6])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "3", "6"]


def test_a_prediction_is_stretched_over_the_measured_steps():
    ax = plot.overlaps([[0, 1], [0.5, 0.25], [1, 0]], [[0, 1], [0.75, 0]], ax=new_axes())
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[0, 0], [1, 0.5], [2, 1]],
        [[0, 1], [1, 0.25], [2, 0]],
        [[0, 0], [2, 0.75]],
        [[0, 1], [2, 0]],
    ]


def test_each_sample_s_energy_is_one_line():
    ax = plot.energy([[3, 5], [2, 4], [1, 4]], ax=new_axes())
    assert [line.get_ydata().tolist() for line in ax.lines] == [[3, 2, 1], [5, 4, 4]]


def test_above_the_critical_temperature_the_flow_leads_inwards():
    ax = plot.flow(temperature=2.0, runs=[[0.5, 0.25], [0.25, 0]], ax=new_axes())
    segments = ax.collections[0].get_segments()
    assert segments and all(np.hypot(*line[-1]) <= np.hypot(*line[0]) + 1e-3 for line in segments)
    assert ax.lines[0].get_xydata().tolist() == [[0.5, 0.25], [0.25, 0]]


def test_the_lowest_contour_of_a_landscape_lies_at_its_minimum():
    tilted = hop.HopfieldNetwork(hop.Dense(torch.zeros(2, 2)), hop.Graded(), bias=[0.5, -0.2])
    lowest = plot.landscape(tilted, ax=new_axes()).collections[0].get_paths()[0].vertices
    np.testing.assert_allclose((lowest.min(0) + lowest.max(0)) / 2, np.tanh([0.5, -0.2]), atol=0.05)


def test_a_field_in_three_dimensions_shows_its_middle_plane_with_zero_in_white():
    z = torch.arange(12.0).reshape(3, 2, 2)
    (image,) = plot.field(z, ax=new_axes()).images
    assert image.get_array().tolist() == z[1].tolist() and image.get_clim() == (-11, 11)


def test_a_capacity_curve_lies_within_its_band():
    curve = hop.analysis.capacity_curve(50, [0.1, 0.3])
    ax = plot.capacity(curve, ax=new_axes())
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [part.tolist() for part in curve[:2]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*curve[2].tolist(), *curve[3].tolist()}


def test_the_phase_diagram_has_the_published_boundaries():
    retrieval, glass = (line.get_xydata() for line in plot.phase_diagram(ax=new_axes()).lines)
    np.testing.assert_allclose(retrieval[[0, -1]], [[0.138, 0], [0, 1]], atol=1e-3)
    np.testing.assert_allclose(glass[:, 1], 1 + np.sqrt(glass[:, 0]), atol=1e-6)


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
