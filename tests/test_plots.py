"""The plots show the numbers of the result, in the right places."""

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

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
