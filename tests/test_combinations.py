"""Probabilities, rates and samples for the wider problems, and the table of what goes with what."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchinstanton as ti
from torchinstanton._sampling.passage import passage_time

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DOCS = Path(__file__).parent.parent / "docs"
DECAY = ti.Model(lambda x: -x)
SCHLOEGL = ti.Reactions(lambda x: torch.cat([0.8 + 3.1 * x**2, 2.9 * x + x**3], 1), [[1], [-1]])
BIRTH_DEATH = ti.Reactions(lambda x: torch.cat([1 + 0 * x, x], 1), [[1], [-1]])


def first(x):
    return x[:, 0]


@pytest.mark.slow
def test_a_time_average_has_its_gaussian_tail():
    variance = 3 - 2 * (1 - math.exp(-3)) + (1 - math.exp(-6)) / 2
    tail = ti.tail(DECAY, [0], ti.Event(ti.Integral(first), 2), duration=3)
    assert tail.prefactor == pytest.approx(math.sqrt(variance) / 2, rel=1e-4)
    sampled, exact = tail.sample(0.1, 4000), stats.norm.sf(2 / math.sqrt(0.1 * variance))
    assert abs(sampled.estimate - exact) < 3.5 * sampled.standard_error < 0.15 * exact


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 64])
def test_a_running_cost_has_the_expectation_of_cameron_and_martin(n):
    # For Brownian motion, E exp(−½∫x²dt) = cosh(T)^(−½), and a linear term shifts the exponent.
    cost = ti.Integral(lambda x: x[:, 0] ** 2 / 2 - x[:, 0])
    # Three waves on this grid give each point a noise of unit strength.
    noise = {"covariance": ti.Spectrum(lambda k: 1.0 * (k < 3)), "grid": ti.Grid(64, 3)}
    result = ti.expectation(
        ti.Model(lambda x: 0 * x, **noise if n > 1 else {}), [0] * n, cost, duration=2
    )
    assert result.exponent == pytest.approx((math.tanh(2) - 2) / 2, rel=1e-5)
    assert result.prefactor == pytest.approx(math.cosh(2) ** -0.5, rel=1e-3)


@pytest.mark.slow
def test_the_schloegl_model_has_the_rate_of_its_jumps():
    # From exact passage times of the chain, extrapolated to an infinite volume.
    rate = ti.transition_rate(SCHLOEGL, [0.5], [1.6])
    assert rate.exponent == pytest.approx(0.007271657, rel=1e-5)
    assert rate.prefactor == pytest.approx(0.041084, rel=1e-3)


@pytest.mark.slow
def test_a_conservation_law_leaves_the_rate_as_it_is():
    # The way down from the saddle does not enter the rate.
    warnings.filterwarnings("ignore", "The solve of the whole passage")

    def rates(state):
        x, reservoir = state[:, :1], state[:, 1:]
        return torch.cat([0.8 + 3.1 * x**2, 2.9 * x + (3 - reservoir) ** 3], 1)

    rate = ti.transition_rate(ti.Reactions(rates, [[1, -1], [-1, 1]]), [0.5, 2.5], [1.6, 1.4])
    assert rate.prefactor == pytest.approx(0.041084, rel=1e-3)


@pytest.mark.slow
def test_simulated_jumps_have_the_exact_passage_time():
    x = np.arange(30) / 20
    up, down = 20 * (0.8 + 3.1 * x**2), 20 * (2.9 * x + x**3)
    weights = np.cumprod([1, *(up[:-1] / down[1:])])
    exact = (weights.cumsum() / (weights * up))[10:].sum()
    end = torch.tensor([1.6], dtype=torch.float64)
    time = passage_time(SCHLOEGL, [0.5], end, 0.11, 0.05, 1000, 10**5, 0)
    assert abs(time.mean - exact) < 3.5 * time.standard_error < 0.15 * exact


def test_births_and_deaths_are_poisson_at_every_frame():
    t, x = ti.simulate(BIRTH_DEATH, [0.01], 0.25, 2, samples=8000, frames=4)
    numbers, mean = 4 * x[..., 0], 4 * (1 - (-t).exp())
    assert torch.equal(numbers, numbers.round())
    torch.testing.assert_close(numbers.mean(1), mean, rtol=0.03, atol=0)
    torch.testing.assert_close((numbers == 0).double().mean(1), (-mean).exp(), rtol=0, atol=0.015)


def test_an_extinct_population_stays_so_and_a_negative_rate_is_named():
    x = ti.simulate(ti.Reactions(lambda x: x, [[-1]]), [1], 0.5, 50, samples=20, frames=2).x
    assert (x[0] == 1).all()
    assert not x[1:].any()
    with pytest.raises(ValueError, match="lacks a particle"):
        ti.simulate(ti.Reactions(lambda x: x + 0.1, [[-1]]), [1], 0.5, 500)
    with pytest.raises(ValueError, match="Leave out steps"):
        ti.simulate(BIRTH_DEATH, [1], 0.5, 1, steps=10)


def table():
    """The cells of the table in the docs, as (row, column, whether it says yes)."""
    page = (DOCS / "wider-problems.md").read_text("utf-8")
    lines = page.split("## What goes with what")[1].split("\n## ")[0].splitlines()
    head, _, *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if line[:1] == "|"
    )
    return [
        pytest.param(
            row[0],
            column,
            cell == "yes",
            marks=[pytest.mark.slow] * (cell == "yes"),
            id=f"{row[0]}-{column}",
        )
        for row in rows
        for column, cell in zip(head[1:], row[1:], strict=True)
        if cell != "·"
    ]


def circling(s):
    return (1 - s.square().sum(1, True)) * s + torch.stack([-s[:, 1], s[:, 0]], 1)


def posed(kind):
    """A model, a start, an observable and options, and the two ends for a rate."""
    if kind == "Cycle":
        model = ti.Model(circling)
        return model, ti.limit_cycle(model, [1, 0]), first, {}, [0, 0]
    finite = {"duration": 1}
    driven = ti.Model(lambda t, x: t[:, None] - x, time_dependent=True)
    general = ti.Hamiltonian(lambda x, p: (p.expm1() + x * (-p).expm1()).sum(1))
    return {
        "time_dependent": (driven, [0], first, finite, [1]),
        "Gaussian": (DECAY, ti.Gaussian([0], 1), first, finite, [1]),
        "Integral": (DECAY, [0], ti.Integral(first), finite, [1]),
        'duration="free"': (DECAY, [0.5], first, {"duration": "free"}, [1]),
        "Reactions": (SCHLOEGL, [0.5], first, {}, [1.6]),
        "Hamiltonian": (general, [1], first, {}, [2]),
    }[kind]


@pytest.mark.parametrize(("kind", "function", "works"), table())
def test_the_table_of_what_goes_with_what(kind, function, works):
    model, start, observable, options, other = posed(kind)
    value = 0.8 if kind == "Reactions" else 1.3
    event, point = ti.Event(observable, value), [[value, 0] if kind == "Cycle" else [value]]
    call = {
        "solve": lambda: ti.solve(model, start, event, **options).action.item(),
        "instantons": lambda: ti.instantons(model, start, event, **options)[0].action.item(),
        "rate_function": lambda: ti.rate_function(
            model, start, observable, [value], throw=True, **options
        )[0].action.item(),
        "quasipotential": lambda: ti.quasipotential(model, start, point, **options).item(),
        "tail": lambda: ti.tail(model, start, event, **options).sample(0.3, 1000).estimate,
        "expectation": lambda: ti.expectation(model, start, observable, **options).prefactor,
        "simulate": lambda: ti.simulate(model, start, 0.1, 1).x.abs().max().item(),
        "transition_rate": lambda: ti.transition_rate(model, start, other, **options).prefactor,
        "action": lambda: ti.action(model, [[0.5], [1.0]], [0, 1]).item(),
    }[function]
    if works:
        assert 0 < call() < math.inf
    else:
        with pytest.raises((TypeError, ValueError), match=r"[Uu]se |Pass |Give |leave out"):
            call()
