"""The determinant of the second variation from the matrix Riccati equation.

    Q̇ = Hₚₚ + Hₚₓ Q + Q Hₓₚ + Q Hₓₓ Q,   Q(start) = the covariance of the start,
    det(1 − A) = exp(−∫ tr(Hₓₓ Q) dt) · det(1 − λ∇²O Q(end)).

See Grafke, Schäfer and Vanden-Eijnden, arXiv:2103.04837. No eigenvalue is left out, however stiff
the drift or rough the noise, but the work grows with the cube of the state's size. Q may pass
through infinity, so the equation is integrated through its scattering maps, with a Magnus method
of order four.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._discretisation.mesh import Mesh, split
from .determinant import NEAR_BIFURCATION, Determinant, margin_of
from .minimiser import Minimiser
from .scattering import Scattering, chain, closed, exponentials, impulse

# The change of the logarithm at which refinement stops, for small states and for larger ones.
_TOLERANCE, _LOOSER_TOLERANCE, SMALL_STATE = 1e-4, 2e-3, 32
# Level k cuts every interval into 2ᵏ steps.
_MOST_LEVELS = 7
# By this level, a determinant that has not settled is tested for being zero.
_SUSPICIOUS_LEVEL = 3
# The time for which a stationary path is followed, so that Q has forgotten its first value.
RELAXATION_TIMES = 16
# The entries of the matrices of all steps that are taken in one batch.
_CHUNK_SIZE = 2**16

Generators = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Riccati:
    """Hamilton's equations, linearised around a minimiser.

    Attributes:
        states, momenta: `(directions, n)` bases for the changes of x and p, dual to each other.
    """

    minimiser: Minimiser
    states: Tensor
    momenta: Tensor

    @classmethod
    def whole(cls, minimiser: Minimiser) -> Self:
        """Returns the equations for all directions."""
        identity = minimiser.problem.space.identity()
        return cls(minimiser, identity, identity).balanced()

    def balanced(self) -> Self:
        """Returns the same directions, in units that make the generators' entries comparable."""
        from scipy.linalg import matrix_balance

        path = self.minimiser.path
        t = path.t[:, path.mesh.points // 2].flip(0)[:: max(1, len(path.mesh) // 8)]
        sizes = self.generators(t).abs().amax(0).nan_to_num(0, 0, 0)
        scales = matrix_balance(sizes.cpu().numpy(), permute=False, separate=True)[1][0]
        of_x, of_p = sizes.new_tensor(scales)[:, None].chunk(2)
        units = (of_x / of_p).sqrt()
        return replace(self, states=self.states * units, momenta=self.momenta / units)

    def generators(self, t: Tensor, scale: float = 1.0) -> Tensor:
        """Returns the Jacobians of Hamilton's equations at times `t`, with Hₓₓ times `scale`."""
        dynamics, states, momenta = self.minimiser.problem.dynamics, self.states, self.momenta

        def blocks(t: Tensor, x: Tensor, p: Tensor, y: Tensor) -> tuple[Tensor, ...]:
            t, x, p = t[:, None], x[:, None], p[:, None]
            copies = (values.expand_as(y).contiguous() for values in (x, p))
            mixed, second = dynamics.linearise(t.expand(y.shape[:2]), *copies).products(y)
            a = dynamics.covariance(t, x, p).apply(momenta) @ momenta.T
            return mixed @ momenta.T, scale * second @ states.T, a.expand(len(t), -1, -1)

        y = states.expand(len(t), -1, -1)
        mixed, second, a = dynamics.space.chunked(blocks, t, *self.minimiser.path.at(t), y)
        return torch.cat([torch.cat([mixed.mT, a], 2), -torch.cat([second, mixed], 2)], 1)

    def propagate(self, edges: Tensor, generators: Generators, counting: bool) -> Scattering:
        """Returns the scattering map from the first edge to the last."""
        mesh, parts = Mesh(edges, 2), []
        size = max(1, _CHUNK_SIZE // len(self.states) ** 2)
        for times, widths in zip(mesh.times.split(size), mesh.widths.split(size), strict=True):
            early, late = generators(times.flatten()).unflatten(0, (-1, 2)).unbind(1)
            # Two exponentials make a Magnus step of order four that needs no commutator.
            mean, slope = (early + late) / 2, (late - early) / math.sqrt(3)
            halves = torch.stack([mean - slope, mean + slope], 1) * widths[:, None, None, None] / 2
            if not halves.isfinite().all():
                return impulse(math.nan * self.states @ self.momenta.T)
            parts.append(chain([exponentials(halves.flatten(0, 1), counting)], counting))
        return chain(parts, counting)

    def from_start(self, edges: Tensor, scale: float) -> Scattering:
        """Returns the map up to the last edge, with the randomness of the start."""
        covariance = self.minimiser.problem.start.covariance.apply(self.momenta) @ self.momenta.T
        maps = self.propagate(edges, lambda t: self.generators(t, scale), scale != 1)
        return chain([impulse(covariance), maps], scale != 1)

    def to_end(self, pieces: int, scale: float) -> tuple[float, int]:
        """Evaluates the determinant for an event or a cost at the end, as `refined` asks."""
        minimiser, states = self.minimiser, self.states
        end, last, multiplier = minimiser.problem.end, minimiser.last, minimiser.path.multiplier
        curvature = scale * multiplier * end.curvature(last, states) @ states.T
        zero_modes = minimiser.family.tangents(last - minimiser.problem.origin)
        normals = torch.linalg.pinv(zero_modes @ self.momenta.T).T
        if end.constrained:
            normals = torch.cat([normals, multiplier * end.observe(last)[1][None] @ states.T])
        edges = split(minimiser.coarse_edges(RELAXATION_TIMES), pieces)
        return closed(self.from_start(edges, scale), curvature, normals)


def riccati_determinant(minimiser: Minimiser) -> Determinant:
    """Returns the determinant for an event or a cost, from all directions."""
    return refined(Riccati.whole(minimiser).to_end, minimiser)


def refined(
    evaluate: Callable[[int, float], tuple[float, int]], minimiser: Minimiser
) -> Determinant:
    """Halves the steps until the determinant settles, and finds how close it is to vanishing.

    The Riccati equation gives no eigenvalues μ of A. But 1 − scale·A has a negative one for each μ
    above 1/scale, so counts at a few scales locate the largest, as in bisection by Sturm sequences.

    Args:
        evaluate: Cuts every interval into so many pieces, and gives log|det(1 − scale·A)|. Unless
            the scale is 1, it also counts the negative eigenvalues.
    """
    small = minimiser.problem.space.size <= SMALL_STATE
    tolerance, margin = _TOLERANCE if small else _LOOSER_TOLERANCE, margin_of(minimiser)
    scale, log, change, gap = 1 / (1 - NEAR_BIFURCATION), math.inf, math.inf, 1.0
    for level in range(_MOST_LEVELS):
        pieces, previous = 2**level, log
        log = evaluate(pieces, 1.0)[0]
        if (change := abs(log - previous)) > tolerance and level < _SUSPICIOUS_LEVEL:
            continue
        amplified, close = evaluate(pieces, scale)
        if close and evaluate(pieces, 1 + margin)[1]:
            saddle = evaluate(pieces, 1 - min(10 * margin, 0.5))[1]
            return Determinant(defect="saddle" if saddle else "zero mode")
        if close:
            # The ratio of the determinants is about (1 − scale·μ)/(1 − μ) for each close μ.
            ratio = math.exp((amplified - log) / close)
            gap = min(max((scale - 1) / (scale + ratio), margin), NEAR_BIFURCATION)
        if change <= tolerance:
            break
    return Determinant(log, change, gap, "" if math.isfinite(change) else "unresolved")
