"""However a function of (t, x) is written, each state gets the value at its own time."""

import math

import numpy as np
import pytest
import torch

import torchinstanton as ti
from torchinstanton._problem.examine import build_dynamics

FREQUENCIES = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
SPAN = (0.0, 4 * math.pi)


def pulse(t):
    return torch.exp(-((t - 3) ** 2) / 0.02)


def branching(t, x):
    if t > 2:
        return -(x**3) + 1
    return -x


def unpacking(t, state):
    x, y = state
    return torch.stack([y - x, math.sin(t) * x**2])


def by_columns(t, state):
    x, y = state[:, 0], state[:, 1]
    return torch.stack([y - x, torch.sin(t) * x**2], 1)


def overwriting(t, x):
    t += 1
    return x.mul_(-1) + t[:, None]


# Each is a function, whether it takes batches of states, and whether it takes a vector of times.
WRITINGS = {
    "column": (lambda t, x: -x * torch.cos(t)[:, None], True, True),
    "by columns": (by_columns, True, True),
    "in place": (overwriting, True, True),
    "broadcast": (lambda t, x: -x * torch.cos(t), True, False),
    "math": (lambda t, x: -x * x + math.sin(t), True, False),
    "numpy": (lambda t, x: -x * np.interp(float(t), [0, 5], [1, 2]), True, False),
    "branch": (branching, True, False),
    "expanded": (lambda t, x: -x * t.expand(len(x), 1), True, False),
    "first entry": (lambda t, x: -x + torch.sin(t.flatten()[0]), True, False),
    "first entry of a pulse": (lambda t, x: -x + pulse(t.flatten()[0]), True, False),
    "mean": (lambda t, x: -x * t.mean(), True, False),
    "any": (lambda t, x: -x * (1 + (t > 11).any()), True, False),
    "three frequencies": (lambda t, x: -x + torch.sin(FREQUENCIES * t).sum(), True, False),
    "one frequency": (lambda t, x: -x + torch.sin(FREQUENCIES[:1] * t).sum(), True, False),
    "one state": (lambda t, x: torch.stack([x[1], -x[0] * t]), False, False),
    "one state and math": (unpacking, False, False),
    "one state and branches": (lambda t, x: -x * (t if x[0] > 0 else math.cos(t)), False, False),
}


def dynamics_of(function, shape=(2,), **options):
    model = ti.Model(function, time_dependent=True, **options)
    return build_dynamics(model, torch.zeros(shape, dtype=torch.float64), SPAN)[0]


@pytest.mark.parametrize("writing", WRITINGS)
def test_each_state_gets_its_own_time_and_gradient(writing):
    function, batched, vector = WRITINGS[writing]
    dynamics = dynamics_of(function)

    def alone(time, state):
        time = time[None].clone() if vector else time
        return function(time, state[None].clone())[0] if batched else function(time, state)

    # Two rows could be taken for the two components, and three for the frequencies.
    for times in [3.0], [3.0, 12.0], [12.0, 3.1, 0.5], [3.0, 0.5, 3.0, 12.0, 0.5], [1.0] * 4:
        t = torch.tensor(times, dtype=torch.float64)
        x, p = torch.randn(2, len(t), 2, dtype=torch.float64)
        expected = torch.stack(list(map(alone, t, x.requires_grad_())))
        velocity, force = dynamics.gradient(t - SPAN[1], x, p)
        torch.testing.assert_close(velocity, expected + p)
        torch.testing.assert_close(force, torch.autograd.grad(expected, x, p)[0])


@pytest.mark.parametrize("shape", [(), (1,), (3,), (4, 4)])
@pytest.mark.parametrize("cosine", [torch.cos, math.cos])
def test_a_scalar_time_never_broadcasts_along_the_state(shape, cosine):
    dynamics = dynamics_of(lambda t, x: x * cosine(t), shape)
    for rows in 1, 3, 4:
        t, x = -torch.rand(rows).double(), torch.randn(rows, math.prod(shape)).double()
        torch.testing.assert_close(dynamics.flow(t, x), x * t.cos()[:, None])


def test_a_batch_with_a_scalar_time_is_not_taken_for_one_state():
    dynamics = dynamics_of(lambda t, u: math.cos(t) * u.roll(1, 1), (4, 4))
    u = torch.randn(2, 4, 4, dtype=torch.float64)
    torch.testing.assert_close(dynamics.flow(0.0, u.flatten(1)), u.roll(1, 1).flatten(1))


@pytest.mark.parametrize(
    ("writing", "distinct", "expected"),
    [("column", 50, 1), ("broadcast", 50, 1), ("one state", 50, 1), ("math", 5, 5)]
    + [(name, 1, 1) for name in ("math", "branch", "one state and math")],
)
def test_a_function_is_called_as_seldom_as_it_allows(writing, distinct, expected):
    calls = []
    dynamics = dynamics_of(lambda t, x: calls.append(1) or WRITINGS[writing][0](t, x))
    calls.clear()
    dynamics.flow(-(torch.arange(50) % distinct).double() / 5, torch.randn(50, 2).double())
    assert len(calls) == expected


def test_the_noise_gets_the_time_too():
    t, p = torch.tensor([-1.0, -2.0]).double(), torch.randn(2, 2).double()
    for noise in (
        {"covariance": lambda t, x: t**2 * torch.eye(2, dtype=x.dtype).expand(len(x), 2, 2)},
        {"diffusion": lambda t, x: float(t) * torch.ones_like(x)},
    ):
        dynamics = dynamics_of(lambda t, x: -x, **noise)
        torch.testing.assert_close(dynamics.forcing(t, p, p), (t + SPAN[1])[:, None] ** 2 * p)


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        (lambda x: -x, TypeError, r"takes \(x\).*time_dependent=True"),
        (lambda t, x: -x + t.sqrt(), ValueError, "from -2 to 0, and end_time="),
        (lambda t, x: -x + math.sqrt(t), ValueError, "math domain error|nonnegative"),
        (lambda t, x: x[:, 0] * t, ValueError, r"must return shape \(3, 2\)"),
    ],
)
def test_a_mistake_is_named(function, kind, message):
    with pytest.raises(kind, match=message):
        ti.solve(ti.Model(function, time_dependent=True), [0, 0], ti.Point([1, 1]), duration=2)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: t.cos()[:, None] - x,
        lambda t, x: torch.cos(t) - x,
        lambda t, x: math.cos(t) - x,
        lambda t, x: torch.stack([math.cos(t) - x[0]]) if t > 0 else x,
    ],
    ids=["vector", "scalar", "number", "one state and a branch"],
)
def test_a_driven_linear_system_has_its_exact_action(drift):
    model = ti.Model(drift, time_dependent=True)
    result = ti.solve(model, [0.0], ti.Point([2.0]), duration=2, end_time=3)
    mean = (math.cos(3) + math.sin(3) - math.exp(-2) * (math.cos(1) + math.sin(1))) / 2
    assert result.action.item() == pytest.approx((2 - mean) ** 2 / -math.expm1(-4), rel=1e-6)
