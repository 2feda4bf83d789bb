"""Derivatives on any grid, and the coarse problems that they make possible."""

import math

import pytest
import torch

import torchinstanton as ti
from torchinstanton import models
from torchinstanton._problem.build import build_problem
from torchinstanton._problem.coarse import Transfer, coarsen, share_needed

LINE = ti.Grid(64, math.tau)
SMOOTH = ti.Spectrum(lambda k: torch.exp(-(k**2)))


def random(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def problem_of(model, shape=(64,), duration=math.inf, start=None):
    start = start or torch.zeros(shape, dtype=torch.float64)
    return build_problem(model, start, ti.Event(lambda x: x.flatten(1)[:, 0], 1.0), duration)


@pytest.mark.parametrize("points", [(8, 12), (9, 7)])
@pytest.mark.parametrize("order", range(5))
def test_the_derivative_of_a_wave_is_exact_on_any_number_of_points(points, order):
    grid = ti.Grid((32, 32), (math.tau, math.pi))
    x, y = (torch.arange(n, dtype=torch.float64) / n for n in points)
    phase = math.tau * (3 * x[:, None] + y).expand(2, -1, -1)
    shifted = (phase + order * math.pi / 2).sin()
    assert torch.allclose(grid.derivative(phase.sin(), order, axis=0), 3**order * shifted)
    assert torch.allclose(grid.derivative(phase.sin(), order), 2**order * shifted)


@pytest.mark.parametrize(
    ("arguments", "message"), [((-1,), "order"), ((1.5,), "order"), ((1, 1), "axis")]
)
def test_a_bad_derivative_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        LINE.derivative(random(64), *arguments)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda u: LINE.derivative(u, 3), (16,)),
        (models.Burgers(16), (16,)),
        (lambda u: models.Burgers(16).gradient()(u), (16,)),
        (models.KdV(16), (16,)),
        (models.NavierStokes2D(16), (16, 16)),
        (lambda u: models.NavierStokes2D(16).strain()(u), (16, 16)),
        (models.MHD2D(16), (2, 16, 16)),
        (models.NavierStokes3D(8, cutoff=2.1), (3, 8, 8, 8)),
    ],
)
def test_inverse_transforms_get_only_the_modes_of_real_fields(function, shape, monkeypatch):
    misfits = []

    def watch(name):
        inverse, forward = getattr(torch.fft, name), getattr(torch.fft, name[1:])

        def watched(modes, points, **options):
            field = inverse(modes, points, **options)
            misfits.append((forward(field, points, **options) - modes).norm() / modes.norm())
            return field

        monkeypatch.setattr(torch.fft, name, watched)

    watch("irfft")
    watch("irfftn")
    function(random(2, *shape))
    assert max(misfits) < 1e-13


@pytest.mark.parametrize(
    ("fine", "coarse"), [((16,), (8,)), ((15, 12), (8, 12)), ((9, 16), (6, 8))]
)
def test_momenta_are_moved_by_the_transposes(fine, coarse):
    transfer = Transfer(fine, coarse)
    big, small = random(2 * math.prod(fine)), random(2 * math.prod(coarse))
    assert transfer.restrict(big, True) @ small == pytest.approx(big @ transfer.prolong(small))
    assert transfer.prolong(small, True) @ big == pytest.approx(small @ transfer.restrict(big))
    smooth = transfer.restrict(big)
    assert torch.allclose(transfer.restrict(transfer.prolong(smooth)), smooth)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (models.Burgers, (128,)),
        (models.KdV, (32,)),
        (models.Phi4, (32,)),
        (models.MHD2D, (2, 32, 32)),
        (lambda n: models.NavierStokes3D(n, cutoff=2.1), (3, 16, 16, 16)),
    ],
)
def test_a_coarse_problem_is_that_of_the_model_with_fewer_points(make, shape):
    coarse, _ = coarsen(problem_of(make(shape[-1]), shape))
    expected = problem_of(make(shape[-1] // 2), coarse.space.shape)
    x, p = random(2, 2, coarse.space.size)
    ours, theirs = (problem.dynamics.gradient(0.0, x, p) for problem in (coarse, expected))
    assert torch.allclose(torch.stack(ours), torch.stack(theirs))
    assert coarse.basis.exact


def test_a_drift_written_with_the_grids_derivative_has_a_coarse_problem():
    model = ti.Model(lambda u: LINE.derivative(LINE.derivative(u) - u * u / 2), SMOOTH, grid=LINE)
    problem = problem_of(model, duration=1.0, start=ti.Gaussian(torch.zeros(64).double(), 2.0))
    coarse, transfer = coarsen(problem, 4)
    p = transfer.restrict(random(64), dual=True)
    expected = transfer.restrict(problem.start.covariance.apply(transfer.prolong(p, dual=True)))
    assert coarse.space.shape == (16,)
    assert torch.allclose(coarse.start.covariance.apply(p), expected)


@pytest.mark.parametrize(
    ("drift", "covariance"),
    [
        (lambda u: u.roll(1, -1) - 2 * u + u.roll(-1, -1), SMOOTH),
        (lambda u: -u * torch.ones(64), SMOOTH),
        (lambda u: -u, torch.linspace(1, 2, 64)),
    ],
    ids=["fixed spacing", "fixed size", "uneven noise"],
)
def test_a_model_that_is_tied_to_its_grid_has_none(drift, covariance):
    assert coarsen(problem_of(ti.Model(drift, covariance, grid=LINE))) is None


@pytest.mark.parametrize("points", [2, 3, 64, 256])
def test_the_points_that_are_needed_follow_from_the_decay_of_the_spectrum(points):
    """The share of Σ|x̂|² beyond k is exp(−k/4), which is 1e-6 on 110 points."""
    grid = ti.Grid(points, math.tau)
    space = problem_of(ti.Model(lambda u: -u, grid=grid), (points,)).space
    x = torch.fft.irfft(torch.exp(-grid.wavenumbers()[0] / 8), points)[None]
    needed = points * share_needed(space, x, x, 1e-6)
    assert needed == pytest.approx(
        110 if points > 3 else points, rel=0.15 if points == 64 else 0.03
    )
