"""The parts that the sweeps and `Marching` share: steppers, tapes and the quasi-Newton matrix."""

import gc
import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton._discretisation.exponential import EULER, HEUN, KROGSTAD
from torchinstanton._discretisation.modes import modes_of
from torchinstanton._discretisation.term import Term
from torchinstanton._linalg.lbfgs import InverseHessian
from torchinstanton._problem.build import build_problem
from torchinstanton._tape.recording import Recorder, Value
from torchinstanton.models import Burgers, NavierStokes3D

TABLEAUX = pytest.mark.parametrize("tableau", [EULER, HEUN, KROGSTAD], ids=lambda t: str(t.order))
RATES = torch.tensor([0, -1 + 2j, -3], dtype=torch.complex128)


@TABLEAUX
def test_a_tableau_has_its_order(tableau):
    def error(steps):
        h, y = torch.tensor(1 / steps, dtype=torch.float64), torch.full_like(RATES, 0.5)
        weights = tableau.weights(RATES * h, h)
        for _ in range(steps):
            y = tableau.step(weights, y, lambda _, y: -(y**2))
        # Bernoulli's equation: 1/y is linear.
        growth = torch.where(RATES == 0, 1, -(-RATES).expm1() / RATES)
        return float((y - 1 / (2 * (-RATES).exp() + growth)).abs().max())

    assert math.log2(error(16) / error(32)) == pytest.approx(tableau.order, abs=0.1)


@TABLEAUX
def test_the_adjoint_step_is_the_transpose_of_a_step(tableau):
    h, y, p = torch.tensor(0.7), *torch.randn(2, 3, dtype=torch.complex128)
    matrices = torch.randn(4, 3, 3, dtype=torch.complex128)
    weights = tableau.weights(RATES * h, h)
    image = tableau.step(weights, y, lambda j, y: matrices[j] @ y)
    back = tableau.adjoint_step([w.conj() for w in weights], p, lambda j, p: matrices[j].mH @ p)
    assert torch.vdot(p, image).item() == pytest.approx(torch.vdot(back, y).item(), rel=1e-12)


def test_the_compact_form_is_the_recursive_bfgs_update_in_a_metric():
    weights, hessian = torch.rand(6).double() + 1, torch.randn(6, 6).double()
    hessian = (hessian @ hessian.T + torch.eye(6)) / weights[:, None]
    inverse, dense, one = InverseHessian.identity(weights), *[torch.eye(6).double()] * 2
    for s in torch.randn(4, 6).double():
        y = hessian @ s
        inverse, rho = inverse.updated(s, y, weights.mul), 1 / (s @ (weights * y))
        left, right = one - rho * s.outer(weights * y), one - rho * y.outer(weights * s)
        dense = left @ dense @ right + rho * s.outer(weights * s)
    for matrix in inverse, inverse.moved(torch.clone, weights):
        assert torch.allclose(matrix.apply(one, weights * one, weights.mul).T, dense)


GRID = ti.Grid(32, math.tau)
(K,) = GRID.wavenumbers()


def in_place(u):
    padded = torch.zeros(len(u), 34, dtype=u.dtype)
    padded[:, 1:-1] = u
    padded *= padded.tanh()
    return padded[:, 2:] + padded[:, :-2] - 3 * u


def clamped(u):
    return torch.fft.irfft(-(1 + K**2) * torch.fft.rfft(u.clone().clamp_(-1, 1)))


def with_nyquist(u):
    return torch.fft.irfft(-(K**2) * torch.fft.rfft(u) + 1j * K * torch.fft.rfft(u * u))


def rescaled(u):
    return torch.fft.irfft(-(K**2) * torch.fft.rfft(u**3, norm="ortho"), norm="forward") - u


def mixing_modes(u):
    return -u * (1 + torch.fft.rfft(u).real.square().sum(-1, keepdim=True))


def drag(u):
    return -u - u * (u * u + u.roll(1, -1) ** 2).sqrt()


def branching(u):
    return -u if u.abs().max() < 1 else -(u**3)


def listing(u):
    return -u if max(u.abs().flatten().tolist()) < 1 else -(u**3)


def masking(u):
    drift = -u.clone()
    drift[u > 1] = -(u[u > 1] ** 3)
    return drift


def term_of(model, *shape, duration=1.0):
    rest = torch.zeros(shape, dtype=torch.float64)
    modes = modes_of(build_problem(model, rest, ti.Momentum(rest), duration))
    return Term(modes, modes.basis.rates)


def field(drift):
    return ti.Model(drift, grid=GRID), 32


@pytest.mark.parametrize(
    ("case", "recordable"),
    [
        *((field(drift), True) for drift in (in_place, clamped, with_nyquist, rescaled)),
        *((field(drift), False) for drift in (mixing_modes, listing, masking, drag)),
        ((ti.Model(lambda t, x: t[:, None].sin() * x**2, time_dependent=True), 2), True),
        ((ti.Model(lambda x: -x, lambda x: (1 + x * x).diag_embed()), 2), True),
        ((NavierStokes3D(8, cutoff=2), 3, 8, 8, 8), True),
    ],
)
@pytest.mark.parametrize("batch", [1, 10])
def test_a_tape_replays_the_drift_far_from_where_it_was_recorded(case, recordable, batch):
    with torch.no_grad():
        term = term_of(*case)
        taped, modes = term.taped(batch), term.modes
        assert (taped is not term) == recordable
        x, p = 3 * torch.randn(2, batch, modes.problem.space.size, dtype=torch.float64)
        y, q, t = (
            modes.basis.to_modes(x),
            modes.basis.to_modes(p, True),
            -torch.rand(batch).double(),
        )

        def results(term):
            arguments = y, t, modes.forced(q)
            slope, excess, *kept = term.evaluate(*arguments, remember=True)
            again = term.remember(*arguments)
            return slope, excess, term.transpose(kept, t, q), term.transpose(again, t, q)

        for ours, theirs in zip(results(taped), results(term), strict=True):
            assert (ours - theirs).norm() <= 1e-11 * (theirs.norm() + y.norm())


@pytest.mark.parametrize(
    "drift",
    [
        lambda u: torch.stack([-row - row**3 for row in u]),
        lambda u: -u * torch.ones(len(u), 1, dtype=u.dtype) - u**3,
    ],
    ids=["a loop", "a constant"],
)
@torch.no_grad()
def test_a_tape_that_has_its_batch_built_in_serves_one_state_only(drift):
    term = term_of(*field(drift))
    assert term.taped(3) is term
    assert term.taped(1) is not term


def test_a_drift_that_branches_on_its_numbers_is_not_taped():
    with torch.no_grad():
        term = term_of(ti.Model(branching), 1)
        assert term.taped(1) is term


def test_a_tape_drops_the_transforms_that_undo_each_other():
    def transforms(term):
        y = term.modes.zero[None]
        with Recorder() as recorder:
            term.evaluate(y, torch.zeros(1).double(), term.modes.forced(y))
        return sum(operation.name.startswith("_fft") for operation in recorder.operations)

    with torch.no_grad():
        term = term_of(Burgers(64), 64)
        assert (transforms(term), transforms(term.taped(1))) == (5, 2)


@torch.no_grad()
def test_a_recording_leaves_no_tensors_to_the_garbage_collector():
    term = term_of(Burgers(64), 64)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert term.taped(1) is not term
        gc.collect()
        assert not any(isinstance(item, Value) for item in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
