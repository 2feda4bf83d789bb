"""One problem has one exponent: the least that the shared search finds."""

import math

import pytest
import torch

import torchinstanton as ti
from benchmarks.random_problems import draw
from benchmarks.tally import attempt
from torchinstanton._search import multistart
from torchinstanton.models import MaierStein


def lopsided(state):
    x, y = state.unbind(-1)
    return torch.stack([-x - 0.75 * x * x - x**3, -8 * y], -1)


def square(state):
    return state.square().sum(-1)


# S = 2U is 8 at (−2, 0), and 16 at (2, 0).
BALL = ti.Model(lopsided), [0, 0], ti.Event(square, 4.0)


@pytest.mark.slow
def test_every_entry_point_gives_the_least_exponent():
    model, start, _ = BALL
    exponents = [
        ti.solve(*BALL).action.item(),
        ti.tail(*BALL).exponent,
        ti.rate_function(model, start, square, [4.0], progress=False)[0].action.item(),
        ti.instantons(*BALL)[0].action.item(),
    ]
    assert exponents == pytest.approx([8] * 4, rel=1e-6)


def test_a_guess_keeps_its_own_minimum():
    assert ti.solve(*BALL, guess=[[0, 0], [2, 0]]).action.item() == pytest.approx(16, rel=1e-6)


@pytest.mark.slow
def test_the_distinct_minima_are_listed_cheapest_first():
    results = ti.instantons(*BALL)
    assert [result.action.item() for result in results] == pytest.approx([8, 16], rel=1e-6)
    assert [result.x[-1, 0].item() for result in results] == pytest.approx([-2, 2], abs=1e-4)


def test_twin_paths_are_both_listed():
    first, second = ti.instantons(MaierStein(10), [-1, 0], ti.Point([0, 0]))
    assert first.action.item() == pytest.approx(second.action.item(), rel=2e-6)
    assert first.x[:, 1].sum() * second.x[:, 1].sum() < 0


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0.03, -0.03])
def test_of_two_unequal_routes_the_lower_is_taken(tilt):
    def drift(state):
        x, y = state.unbind(-1)
        return torch.stack([x - x**3 - 10 * x * y * y, -(1 + x * x) * y + 10 * tilt * y * y], -1)

    problem = ti.Model(drift), [-1, 0], ti.Point([0, 0])
    routes = [ti.solve(*problem, guess=[[-1, 0], [-0.5, y], [0, 0]]).action for y in (0.3, -0.3)]
    assert abs(routes[0] - routes[1]) > 1e-3
    assert ti.solve(*problem).action.item() == pytest.approx(min(routes).item(), rel=2e-6)


def test_a_cost_without_a_lowest_minimum_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="another start came lower"):
        ti.solve(ti.Model(lambda x: -x), [0.0], ti.Cost(lambda x: -(x[:, 0] ** 3)))


@pytest.mark.slow
def test_a_large_state_tries_the_opposite_side():
    """On a field the search is only that of the multiples of the path that was found."""
    grid = ti.Grid(256, 1.0)
    model = ti.Model(
        lambda u: -u - 0.75 * u * u - u**3, ti.Spectrum(lambda k: 1.0 * (k < 1)), grid=grid
    )
    for sign in 1, -1:
        event = ti.Event(lambda u, sign=sign: (u.mean(1) + sign * 1e-3) ** 2, 4.0)
        assert ti.solve(model, torch.zeros(256).double(), event).action < 9


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [*range(100, 106), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(106, 130))],
)
def test_a_random_problem_has_its_exact_action(seed, device):
    if device.type != "cpu":
        pytest.skip("The random problems are made on the CPU.")
    assert attempt(seed, math.inf)["outcome"] == "right"


@pytest.mark.slow
def test_a_map_has_the_values_of_single_solves():
    axis = torch.linspace(-0.9, 0.9, 8, dtype=torch.float64)
    points = torch.stack(torch.meshgrid(axis - 0.3, axis / 2, indexing="ij"), -1)
    model = MaierStein(10)
    values = ti.quasipotential(model, [-1, 0], points, progress=False)
    torch.testing.assert_close(values, values.flip(1), rtol=3e-6, atol=0)
    for index in (0, 0), (3, 3), (5, 4), (7, 6):
        single = ti.solve(model, [-1, 0], ti.Point(points[index])).action.item()
        assert values[index].item() == pytest.approx(single, rel=3e-6)


@pytest.mark.slow
def test_a_hessian_that_is_singular_to_rounding_gives_no_wrong_answer():
    assert attempt(742, math.inf)["outcome"] in ("right", "stalled")


def test_a_lack_of_memory_does_not_shrink_the_search(monkeypatch):
    monkeypatch.setattr(multistart, "starts", lambda *_: torch.empty(2**58, device="cpu"))
    with pytest.raises(RuntimeError, match="memory"):
        ti.solve(MaierStein(3), [-1.0, 0.0], ti.Point([0.0, 0.0]))


@pytest.mark.slow
def test_the_estimate_holds_under_a_cost_and_a_stiff_penalty():
    problem = draw(310)
    result = ti.solve(**problem.arguments)
    assert abs(result.action.item() / problem.action - 1) <= result.error_estimate
