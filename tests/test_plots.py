"""The plots show the numbers of the result, in the right places."""

import dataclasses
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

import torchinstanton as ti
from torchinstanton import experiments

# A bump of one point shows best where each point is drawn.
pytestmark = pytest.mark.filterwarnings("ignore:The grid of")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def planar():
    network = torch.nn.Linear(2, 2, bias=False)
    network.weight.data = -torch.eye(2)
    model = ti.Model(network)
    return ti.solve(model, torch.zeros(2), ti.Momentum([2, 4])), model


def bump(*points):
    """A field that ends as a bump at index 0, and one step along the first axis."""
    model = ti.Model(lambda u: -u, grid=ti.Grid(points, 8.0))
    momentum = torch.zeros(points, dtype=torch.float64)
    momentum[(1, 0)[: len(points)]] = 2
    return ti.solve(model, torch.zeros_like(momentum), ti.Momentum(momentum)), model


@pytest.mark.slow
def test_a_planar_path_lies_over_streamlines_of_the_drift(planar, ax):
    result, model = planar
    assert experiments.plot_path(result, model, ax=ax) is ax
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([1, 2], rel=1e-3)
    for line in ax.collections[0].get_segments():
        assert np.hypot(*line[-1]) <= np.hypot(*line[0])


@pytest.mark.parametrize(("against", "last"), [("s", 1), ("t", 0)])
def test_a_field_is_drawn_in_the_units_of_its_grid(against, last, ax):
    experiments.plot_field(*bump(16), against=against, ax=ax)
    values, corners = ax.collections[0].get_array(), ax.collections[0].get_coordinates()
    row, column = np.unravel_index(values.argmax(), values.shape)
    assert values.max() == pytest.approx(1, rel=1e-5)
    assert corners[row, column : column + 2, 0].mean() == pytest.approx(0.5)
    assert corners[row, column, 1] <= last <= corners[row + 1, column, 1]


def test_a_field_is_drawn_at_the_positions_that_its_model_names(ax):
    result, model = bump(16)
    model.positions = torch.arange(16.0) + 100
    mesh = experiments.plot_field(result, model, ax=ax).collections[0]
    column = mesh.get_array()[-1].argmax()
    assert mesh.get_coordinates()[0, column : column + 2, 0].mean() == pytest.approx(101)


def test_a_field_in_the_plane_is_drawn_at_its_end_with_x_across(ax):
    experiments.plot_field(*bump(8, 4), ax=ax)
    values, corners = ax.collections[0].get_array(), ax.collections[0].get_coordinates()
    row, column = np.unravel_index(values.argmax(), values.shape)
    centre = corners[row : row + 2, column : column + 2].mean((0, 1))
    assert centre.tolist() == pytest.approx([1, 0])


def test_the_area_under_the_action_density_is_the_action(planar, ax):
    t, density = experiments.plot_action_density(planar[0], against="t", ax=ax).lines[0].get_data()
    assert np.sum(np.diff(t) * (density[1:] + density[:-1]) / 2) == pytest.approx(5, rel=0.05)


def test_without_axes_a_plot_opens_a_figure_of_pyplot(planar):
    ax = experiments.plot_history(planar[0])
    assert ax.figure is pyplot.gcf()
    assert ax.lines[0].get_ydata().tolist() == planar[0].history["residual"].tolist()
    pyplot.close(ax.figure)


def test_contours_follow_the_quasipotential_and_leave_out_failed_points(ax):
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, 21)] * 2).reshape(21, 21, 2)
    values = points.square().sum(-1).masked_fill(points[..., 0] > 0.55, torch.nan)
    lines = experiments.plot_quasipotential(points, values, ax=ax).collections[1]
    drawn = [
        (v, p.vertices) for v, p in zip(lines.levels, lines.get_paths(), strict=True) if len(p)
    ]
    assert len(drawn) > 5
    for level, vertices in drawn:
        assert np.square(vertices).sum(1) == pytest.approx(level, abs=0.01)
        assert vertices[:, 0].max() < 0.55


def test_what_cannot_be_drawn_is_named(planar, ax):
    with pytest.raises(ValueError, match="Use plot_field"):
        experiments.plot_path(bump(16)[0], ax=ax)
    with pytest.raises(ValueError, match="arclength"):
        experiments.plot_action_density(planar[0], against="x", ax=ax)
    with pytest.raises(ValueError, match="one value for each planar point"):
        experiments.plot_quasipotential(torch.zeros(5, 3), torch.zeros(5), ax=ax)
    with pytest.raises(ValueError, match="one line"):
        experiments.plot_quasipotential([[0, 0], [1, 1], [2, 2]], [0, 1, 2], ax=ax)


def drawn(result, *arguments, **options):
    figure = result.plot(*arguments, **options)
    assert figure is pyplot.gcf()
    pyplot.close(figure)
    return figure.axes


def ramp(result, final, lengths=()):
    """A result whose states grow with the arclength, up to `final`."""
    x = result.s.double().view(-1, *[1] * final.ndim) * final
    return dataclasses.replace(result, x=x, _lengths=lengths)


def peak(image):
    """The coordinates of the largest value of an image on a uniform grid."""
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = np.unravel_index(values.argmax(), values.shape)
    return np.linspace(left, right, values.shape[1])[column], np.linspace(bottom, top, len(values))[
        row
    ]


@pytest.mark.slow
def test_the_core_imports_matplotlib_only_to_draw():
    script = "import sys, torchinstanton as ti; ti.solve; assert 'matplotlib' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_path_of_finite_duration_is_drawn_against_the_time(tmp_path):
    result = ti.solve(ti.Model(lambda x: -x), [0], ti.Point([2]), duration=3, end_time=5)
    result.save(tmp_path / "saved.npz")
    state, density = drawn(ti.Instanton.load(tmp_path / "saved.npz"))
    assert state.lines[0].get_xydata()[[0, -1]] == pytest.approx(np.array([[2, 0], [5, 2]]))
    assert density.get_xlabel() == "time t"
    assert drawn(result, against="s")[0].lines[0].get_xdata()[-1] == 1


def test_a_complex_number_is_drawn_in_its_plane(planar):
    plane, parts, _ = drawn(ramp(planar[0], torch.tensor([3 + 4j])))
    assert plane.lines[0].get_xydata()[-1] == pytest.approx([3, 4])
    assert [line.get_label() for line in parts.lines] == ["Re z", "Im z"]


@pytest.mark.slow
def test_streamlines_of_a_driven_model_are_those_at_the_end(planar, ax):
    later = dataclasses.replace(planar[0], t=planar[0].t + 2)
    experiments.plot_path(later, ti.Model(lambda t, x: (t - 1) * x, time_dependent=True), ax=ax)
    assert ax.get_title() == "streamlines at t = 2"
    assert all(np.hypot(*s[-1]) >= np.hypot(*s[0]) for s in ax.collections[0].get_segments())


def test_a_saved_field_keeps_the_units_of_its_grid(tmp_path):
    bump(16)[0].save(tmp_path / "saved.npz")
    x, final = drawn(ti.Instanton.load(tmp_path / "saved.npz"))[1].lines[-1].get_data()
    assert (x[final.argmax()], final.max()) == pytest.approx((0.5, 1), rel=1e-5)


@pytest.mark.parametrize(
    ("final", "lengths", "names"),
    [
        (torch.ones(30), (), ["u"]),
        (torch.ones(2, 16), (1.0,), ["u₁", "u₂"]),
        (torch.ones(16) * 1j, (1.0,), ["|u|", "Re u"]),
    ],
)
@pytest.mark.slow
def test_each_channel_on_a_line_gets_its_row(final, lengths, names, planar):
    axes = drawn(ramp(planar[0], final, lengths))
    assert [ax.get_title() for ax in axes if ax.images] == names


def test_a_field_is_shown_at_equal_distances_along_its_path(planar):
    result = ramp(planar[0], torch.ones(16), (1.0,))
    profiles = drawn(dataclasses.replace(result, x=result.x**3))[1].lines
    assert [line.get_ydata()[0] for line in profiles] == pytest.approx([0, 0.25, 0.5, 0.75, 1])


def test_a_field_in_space_is_cut_through_its_origin(planar):
    final = torch.zeros(8, 8, 8)
    final[1, 2, 0], final[3, 0, -1], final[0, -2, 3] = 1, 1, 1
    images = [ax.images[0] for ax in drawn(ramp(planar[0], final, (8.0,) * 3)) if ax.images]
    assert [peak(image) for image in images] == [(1, 2), (3, -1), (-2, 3)]


@pytest.mark.slow
def test_a_flow_in_space_shows_its_vorticity(planar):
    final = torch.zeros(3, 8, 8, 8)
    final[0] = torch.sin(2 * torch.arange(8) * torch.pi / 4)
    images = [ax.images[0] for ax in drawn(ramp(planar[0], final, (math.tau,) * 3)) if ax.images]
    assert [image.get_array().max() for image in images[2::3]] == pytest.approx([1, 2])


@pytest.mark.parametrize("shape", [(2,), (3,), (16,), (12, 12)])
@pytest.mark.slow
def test_several_paths_share_a_picture(shape, planar):
    results = [ramp(planar[0], torch.full(shape, height)) for height in (1.0, 2.0)]
    axes = experiments.plot_instantons(results).axes
    pyplot.close()
    heights = {line.get_ydata()[-1] for ax in axes if not ax.get_legend() for line in ax.lines}
    heights |= {image.get_array().max() for ax in axes for image in ax.images}
    assert heights >= {1, 2}
    assert [len(ax.get_legend().texts) for ax in axes if ax.get_legend()] == [2]


@pytest.mark.parametrize("points", [(16,), (8, 4)])
@pytest.mark.slow
def test_an_animation_has_its_frames_and_overwrites_nothing(points, tmp_path):
    result, path = bump(*points)[0], tmp_path / "film.gif"
    result.animate(path, frames=3)
    with Image.open(path) as film:
        # Without the title, which changes in any case.
        frames = {
            frame.convert("RGB").tobytes()[-3 * film.width * 250 :]
            for frame in ImageSequence.Iterator(film)
        }
        assert len(frames) == film.n_frames == 3
    with pytest.raises(FileExistsError):
        result.animate(path)
    with pytest.raises(ValueError, match=r"Use \.gif"):
        result.animate(tmp_path / "film.png")
    assert list(tmp_path.iterdir()) == [path]
