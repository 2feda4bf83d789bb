"""The flux of probability over a saddle, which is the prefactor of a transition rate.

Through any section across the instanton, the rate is k = ∫ρ q ⟨ẋ, dS⟩, where ρ is the stationary
density of the well and q the probability of going on to the other side. For weak noise

    ρ ≈ (2πε)^(−n/2) det(Q)^(−½) exp(½∫tr(HₓₓQ) dt − V/ε),
    q ≈ √(ε/2π) |ζ(T)|⁻¹ exp(½∫tr(HₚₚP) dt − W/ε).

V is the least action from the well, and Q = (∇²V)⁻¹ solves the forward Riccati equation. W is the
least action on to the saddle, and P = −∇²W solves the backward one from P(T) = −eeᵀ. Here e is the
left eigenvector of the drift's unstable eigenvalue λ₊, scaled so that ⟨e, Hₚₚe⟩ = 2λ₊. Near the
saddle q is the normal distribution function of ζ = ⟨e, x − saddle⟩ over √ε, and p = |ζ|e.

The integral over the section is Gaussian. If V is smooth at the saddle, the result is the formula
of Bouchet and Reygner (arXiv:1507.02104). Here the section lies halfway, so that both Riccati
equations are integrated in their stable direction, and V need not be smooth at the saddle.

With detailed balance the integrals cancel, which leaves the law of Eyring, Kramers and Langer:

    k = (λ₊/2π) √(det J(well) / |det J(saddle)|) exp(−S/ε).
"""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from .._discretisation.mesh import split
from .._fluctuations.determinant import Determinant
from .._fluctuations.minimiser import Minimiser
from .._fluctuations.riccati import RELAXATION_TIMES, Riccati, refined
from .._fluctuations.scattering import closed
from .saddle import Saddle

_TESTED_STATES = 8


def flux_determinant(minimiser: Minimiser, saddle: Saddle) -> Determinant:
    """Returns the determinant whose weight is the prefactor of the rate."""
    problem, path, riccati = minimiser.problem, minimiser.path, Riccati.whole(minimiser)
    dynamics, states, n = problem.dynamics, riccati.states, len(riccati.states)
    edges = minimiser.coarse_edges(RELAXATION_TIMES)
    middle = int((edges - minimiser.halfway).abs().argmin().clamp(1, len(edges) - 2))
    x, p = path.at(edges[middle])
    velocity = dynamics.gradient(0.0, x, p)[0]
    zero_modes = torch.cat([velocity[None], minimiser.family.tangents(x - problem.origin)])
    normals = torch.linalg.pinv(zero_modes @ riccati.momenta.T).T
    strength = saddle.left @ dynamics.covariance(0.0, saddle.x).apply(saddle.left)
    e = saddle.left * (2 * saddle.growth / strength).sqrt()
    final = -torch.outer(states @ e, states @ e)

    def about_final(t: Tensor, scale: float) -> Tensor:
        """Returns the generators for P − P(T), whose maps stay bounded at the saddle."""
        generators = riccati.generators(t, scale)
        generators[:, :, :n] += generators[:, :, n:] @ final
        generators[:, n:] -= final @ generators[:, :n]
        return generators

    def of_momentum(t: Tensor) -> Tensor:
        """Returns the generators of a linear equation that exp(λ₊t)·p solves."""
        x, p = path.at(t)
        force, p = dynamics.gradient(t, x, p)[1] @ states.T, p @ states.T
        matrices, a = riccati.generators(t)[:, :n].chunk(2, 2)
        # Unless the noise is additive, Hₓₚp differs from Hₓ by a term of the order of ⟨p, ap⟩.
        misfit, forcing = force[:, None] - p[:, None] @ matrices, a @ p[:, :, None]
        matrices = matrices + forcing @ misfit / (p[:, None] @ forcing + 1e-300)
        matrices.diagonal(dim1=1, dim2=2).sub_(saddle.growth)
        zero = torch.zeros_like(matrices)
        return torch.cat([torch.cat([matrices, zero], 2), torch.cat([zero, -matrices.mT], 2)], 1)

    @cache
    def log_of_amplitude(pieces: int) -> float:
        """Returns log |ζ(T)| + λ₊(T − t). The path itself is too inexact where ζ is small."""
        flow = riccati.propagate(split(edges[middle:], pieces), of_momentum, False).flow[0]
        return float(
            ((p @ velocity) / (e @ states.T @ flow @ riccati.momenta @ velocity)).abs().log()
        )

    later = path.on(path.edges[path.edges >= edges[middle]])
    variances = dynamics.covariance(later.t, later.x, later.p).apply(e.expand_as(later.p)) @ e
    constant = float(later.mesh.integrate(variances - 2 * saddle.growth).sum())

    def evaluate(pieces: int, scale: float) -> tuple[float, int]:
        before = riccati.from_start(split(edges[: middle + 1], pieces), scale)
        after = riccati.propagate(
            split(edges[middle:], pieces), lambda t: about_final(t, scale), scale != 1
        )
        log, negatives = closed(before, final + after.backward[0], normals)
        log += float(after.log) + constant + 2 * (math.log(math.tau) + log_of_amplitude(pieces))
        return log, negatives + int(after.negatives)

    value = refined(evaluate, minimiser)
    # The path stops short of the saddle by about its own error.
    return replace(value, error=value.error + 2 * minimiser.accuracy)


def has_detailed_balance(minimiser: Minimiser) -> bool:
    """Whether the noise is additive and b = −a∇U near the path, so that Ja is symmetric."""
    problem, path, a = minimiser.problem, minimiser.path, minimiser.problem.covariance
    x = path.x[:: max(1, len(path.mesh) // _TESTED_STATES), 0]
    u, v, noise = problem.space.random(3, *x.shape)
    x = x + 0.01 * (x - problem.origin).abs().max() * noise
    linearisation = problem.dynamics.linearise(0.0, x, u)
    forward, backward = linearisation.tangent(a.apply(v)), a.apply(linearisation.adjoint(v))
    slack = max(1e-12, 10 * problem.rounding)
    return problem.dynamics.additive and bool((forward - backward).norm() <= slack * forward.norm())


def eyring_kramers(minimiser: Minimiser, saddle: Saddle, well: Tensor) -> Determinant:
    """Returns the same from the eigenvalues, those of the `well` without its conserved modes."""
    problem, k = minimiser.problem, minimiser.family.dimension
    sizes = saddle.eigenvalues.abs().sort().values[k + len(saddle.eigenvalues) - len(well) :]
    modes = minimiser.family.tangents(saddle.x - problem.origin)
    metric = 2 * modes @ problem.covariance.solve(modes).T if k else modes[:, :0]
    log = float(sizes.log().sum() - well.abs().log().sum() - metric.logdet())
    # The instanton bifurcates when a stable mode of the saddle loses its restoring force.
    stable = saddle.eigenvalues[1:].abs().sort().values[len(saddle.eigenvalues) - len(sizes) :]
    gap = float(stable[0] / well.abs().min()) if len(stable) else 1.0
    return Determinant(log - 2 * math.log(saddle.growth / math.tau), gap=gap)
