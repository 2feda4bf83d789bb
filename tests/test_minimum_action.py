"""The parts of the minimum action method, each alone."""

import math

import numpy as np
import pytest
import torch

import torchinstanton as ti
from torchinstanton._discretisation.first_path import first_path
from torchinstanton._discretisation.interpolation import interpolate
from torchinstanton._discretisation.mesh import Mesh, padded, split
from torchinstanton._discretisation.path import Path
from torchinstanton._linalg.block_tridiagonal import ChainFactor, assemble
from torchinstanton._linalg.conjugate_gradients import conjugate_gradients
from torchinstanton._problem.build import build_problem
from torchinstanton._run import solver_mode
from torchinstanton._solvers.minimum_action import MinimumAction
from torchinstanton._solvers.minimum_action.batch import Batch
from torchinstanton._solvers.minimum_action.model import Step


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("count", [1, 2, 7, 70])
def test_cyclic_reduction_solves_chains_and_marks_the_indefinite(count):
    roots = normal(3, count, 8, 8)
    elements = roots @ roots.mT + torch.eye(8)
    elements[1, count // 2] -= 1e3 * torch.eye(8)
    factor, load = ChainFactor(elements, 2), normal(3, 3 * count + 1, 2)
    assert factor.failed.tolist() == [False, True, False]
    elements[1] = elements[0]
    factor.replace(torch.tensor([1]), elements[1:2])
    exact = torch.linalg.solve(assemble(elements, 2), load.flatten(1))
    torch.testing.assert_close(factor.solve(load).flatten(1), exact)


def test_conjugate_gradients_solve_or_find_negative_curvature():
    values = torch.linspace(1, 3, 20, dtype=torch.float64).repeat(2, 1)[..., None]
    values[1, 7] = -0.5
    load, zero = normal(2, 20, 1), torch.zeros(2, dtype=torch.float64)
    solution, direction, indefinite = conjugate_gradients(
        values.mul, torch.clone, load, zero, zero + 1e-10, 50
    )
    assert indefinite.tolist() == [False, True]
    torch.testing.assert_close(solution[0], load[0] / values[0])
    assert (values * direction**2)[1].sum() < 0 < (solution * load)[1].sum()


def test_polynomials_keep_their_values_on_other_meshes():
    edges = torch.tensor([-3, -1, -0.2, 0], dtype=torch.float64)
    t = Mesh(edges, 4).times[..., None]
    path = Path(edges, t**3, t**2).on(padded(split(edges, torch.tensor([2, 1, 2]))), 6)
    assert len(path.mesh) == 6
    torch.testing.assert_close(path.x, path.t[..., None] ** 3)
    at = path.t.flatten()
    torch.testing.assert_close(interpolate(edges, edges[:, None] ** 3, at, 3)[:, 0], at**3)


def pendulum(state):
    x, v = state.unbind(-1)
    return torch.stack([v, -x.sin() - v], -1)


def twisted(state):
    return torch.eye(2) + state[:, :, None] * state[:, None] / 3


def batch_on(problem, intervals, direct=True):
    """One path on equal intervals."""
    edges = torch.linspace(-problem.duration.length, 0, intervals + 1, dtype=torch.float64)
    guess = first_path(problem, None, 6, 2.0).on(edges).as_guess()
    return Batch(problem, [MinimumAction(direct).init(problem, 1e-6, guess)], direct)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize(
    "covariance",
    [1.0, [0, 1], [[1, 1], [1, 1]], twisted],
    ids=["white", "singular", "rotated", "varying"],
)
def test_the_quadratic_model_has_the_derivatives_of_the_functional(covariance, direct):
    start, event = ti.Gaussian([0.1, 0], [0.5, 0]), ti.Event(lambda s: s.square().sum(1), 1.0)
    problem = build_problem(ti.Model(pendulum, covariance), start, event, 2.0)
    with solver_mode():
        batch, zero = batch_on(problem, 3, direct), torch.zeros(1, dtype=torch.float64)
        value = batch._model(zero).value
        batch.p, batch.states[0].multiplier = value.p, float(value.multiplier)
        model = batch._model(zero)
        y = model.tangent(normal(*batch.nodes.shape))
        step = Step(1e-4 * y, torch.zeros(1, 3))
        ahead, behind = (model.after(step.times(zero + sign)).merit for sign in (1, -1))
        assert float(ahead - behind) / 2e-4 == pytest.approx(
            float((model.gradient * y).sum()), rel=1e-4
        )
        curvature = float((model.apply(y) * y).sum())
        assert float(ahead + behind - 2 * value.merit) / 1e-8 == pytest.approx(curvature, rel=1e-4)
        if direct:
            assert float(
                y.flatten() @ assemble(model._damped(slice(None)), 2)[0] @ y.flatten()
            ) == pytest.approx(curvature)


def test_the_action_converges_at_order_ten():
    problem = build_problem(ti.Model(lambda x: -x), [0.0], ti.Point([2.0]), 12.0)
    counts, errors = [8, 11, 16], []
    with solver_mode():
        for count in counts:
            action = batch_on(problem, count).newton_step()[0].action
            errors.append(abs(action * -math.expm1(-24) / 4 - 1))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(10, abs=1)


def test_a_batch_takes_the_steps_of_its_single_paths():
    problem = build_problem(ti.Model(pendulum, [0, 1]), [0, 0], ti.Point([1.0, 0.5]), math.inf)
    solver, base = MinimumAction(direct=True), first_path(problem, None, 6, 2.0)
    guesses = [
        Path(base.edges, base.x * (1 + s * base.x.flip(-1)), base.p).as_guess() for s in (0, 0.5)
    ]
    with solver_mode():
        together = solver.init_together(problem, 1e-6, [(0, guess) for guess in guesses])
        alone = [solver.init(problem, 1e-6, guess) for guess in guesses]
        for _ in range(4):
            actions = [step.action for step in solver.step_together(problem, 1e-6, together)]
            assert actions == pytest.approx([solver.step(problem, 1e-6, s).action for s in alone])


@pytest.mark.slow
@pytest.mark.parametrize("guess", [None, [[-1.0, 0.0], [1.0, 0.0]]], ids=["search", "on the axis"])
@pytest.mark.parametrize(("beta", "action"), [(4.1, 0.49975172), (4.2, 0.49905205)])
def test_a_shift_in_time_does_not_hide_a_weak_instability(beta, action, guess):
    """The path on the axis has the action ½. The others are from solves to the saddle alone."""
    result = ti.solve(ti.models.MaierStein(beta), [-1.0, 0.0], ti.Point([1.0, 0.0]), guess=guess)
    assert result.action.item() == pytest.approx(action, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level", [3e-3, 1e-3])
@pytest.mark.parametrize("to_point", [False, True])
def test_a_path_ends_where_the_noise_has_faded(level, to_point):
    """For ln x, the first equation is the Ornstein-Uhlenbeck process."""
    end = ti.Point([level]) if to_point else ti.Event(lambda x: x[:, 0], level)
    for drift, action in (
        (lambda x: -x * x.log(), math.log(level) ** 2),
        (lambda x: x * (1 - x), 2 * (level - 1 - math.log(level))),
    ):
        result = ti.solve(ti.Model(drift, lambda x: (x * x)[..., None]), [1.0], end)
        assert result.action.item() == pytest.approx(action, rel=1e-6)
