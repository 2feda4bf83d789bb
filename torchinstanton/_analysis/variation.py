"""The second variation for fields, as an operator on changes of the noise."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._linalg.anderson import Anderson
from .._methods.collocation.mesh import Mesh
from .._methods.collocation.propagator import Propagator
from .._model import StateFunction
from .._old.problem import Problem, gradient
from .branch import Branch
from .curvature import slope_and_bend
from .stepper import Stepper

_POINTS = 4
_MOST_ITERATIONS, _MEMORY = 120, 12


class IntervalTooLongError(Exception):
    """The linearised equation could not be solved on one of the intervals."""


class SecondVariation:
    """A = multiplier · ∇²(observable at the end), with the noise as the variable.

    The second variation of the action is 1 − A. Vectors hold the noise at the Gauss points, scaled
    so that the plain dot product is that of L². A product with A solves the linearised equation
    forward and its adjoint backward, an interval at a time, with derivatives from autograd.
    """

    def __init__(self, problem: Problem, branch: Branch, edges: Tensor) -> None:
        self.problem, self.branch, self.mesh = problem, branch, Mesh(edges, _POINTS)
        self.x, self.p = branch.at(self.mesh.times)
        self.noise = Stepper(problem, 1.0).amplitude_at(problem.start[None])
        self.rates = problem.linear.rates - problem.linear.rates.real.clamp(min=0)
        self.propagator = Propagator(self.mesh, self.rates)
        self.root_weights = self.mesh.weights.sqrt()[..., None, None]
        forcing = (self.root_weights * self.noise.control(self.p[:, :, None])).flatten()
        self.size, self.rank = len(forcing), len(forcing) // self.mesh.weights.numel()
        # An event fixes the observable, which takes out the direction of the forcing itself.
        self.fixed = 0 * forcing if problem.end.level is None else forcing / forcing.norm()

    def __call__(self, vectors: Tensor) -> Tensor:
        """A times each row of `(batch, size)`."""
        blocks = self._project(vectors).split(max(1, self.problem.chunk // _POINTS))
        return self._project(torch.cat([self._apply(block) for block in blocks]))

    def on_mesh(self, vectors: Tensor) -> Tensor:
        """Rows as values of the noise, `(intervals, points, batch, rank)`."""
        values = vectors.reshape(len(vectors), len(self.mesh), _POINTS, self.rank)
        return values.permute(1, 2, 0, 3) / self.root_weights

    def responses(self, vectors: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each interval: the change y of the path, ∇²H·y, and the modes of y at its end."""
        batch = len(vectors)
        edge = self.problem.linear.to_modes(self.x.new_zeros(batch, self.x.shape[-1]))
        for index, values in enumerate(self.on_mesh(vectors)):
            x, p = (v[index].repeat_interleave(batch, 0).requires_grad_() for v in (self.x, self.p))
            with torch.enable_grad():
                adjoint = gradient(self.problem.drift(x), x, p, create_graph=True)
            jacobian = _transposed(adjoint, p)
            y, edge = self._cross(index, jacobian, self.noise.force(values), edge, dual=False)
            yield y, _transposed(adjoint, x)(y), edge

    def unresolved_trace(self, draw: Callable[[], Tensor]) -> Tensor:
        """Samples of the part of A's trace that comes from noise too fast for the mesh.

        That noise shrinks only in proportion to the intervals, or to their root for white noise
        in space. Its variance is known for the linear part of the drift, and is put back here.

        Args:
            draw: Gives `(probes, rank)` rows of noise. Each row gives one sample.
        """
        linear = self.problem.linear

        def fluctuations(variance: Tensor) -> Tensor:
            modes = linear.to_modes(self.noise.force(draw()))
            return linear.from_modes(variance.clamp(min=0).sqrt() * modes)

        *inside, at_end = self._missing_variances()
        y = fluctuations(at_end)
        trace = (y * self._end_bend(y)).sum(-1)
        for variance, x, p, weights in zip(inside, self.x, self.p, self.mesh.weights, strict=True):
            y = torch.stack([fluctuations(variance) for _ in weights])
            rows = (values.repeat_interleave(len(trace), 0) for values in (x, p))
            (bend,) = self.problem.chunked(self._bend, *rows, y.flatten(0, 1))
            trace += weights @ (y * bend.view_as(y)).sum(-1)
        return trace

    def _missing_variances(self) -> list[Tensor]:
        """What each mode lacks under unit noise: on average over each interval, and at the end."""
        mesh, unit, decay = self.mesh, self.mesh.element, -2 * self.rates.real

        def exact(t: Tensor) -> Tensor:
            elapsed = t[..., None] - mesh.edges[0]
            return torch.where(decay > 0, -torch.expm1(-decay * elapsed) / decay, elapsed)

        inflow, missing = torch.zeros_like(decay), []
        for index, weights in enumerate(mesh.weights[..., None]):
            response, carried = self.propagator.interval(index)
            kept = (response.abs() ** 2 / weights[:, None]).sum(0) + carried.abs() ** 2 * inflow
            missing.append(unit.weights @ (exact(mesh.times[index]) - kept))
            right = unit.right.to(carried.dtype)
            fresh = ((right @ response).abs() ** 2 / weights).sum(0)
            inflow = fresh + (right @ carried).abs() ** 2 * inflow
        return [*missing, exact(mesh.edges[-1]) - inflow]

    def _project(self, vectors: Tensor) -> Tensor:
        return vectors - (vectors @ self.fixed)[:, None] * self.fixed

    def _bend(self, x: Tensor, p: Tensor, y: Tensor) -> tuple[Tensor]:
        return slope_and_bend(lambda x: (self.problem.drift(x) * p).sum(-1), x, y)[1:]

    def _end_bend(self, y: Tensor) -> Tensor:
        observable = self.problem.end.observable
        assert observable is not None
        return self.branch.multiplier * slope_and_bend(observable, self.branch.end, y)[1]

    def _apply(self, vectors: Tensor) -> Tensor:
        linear, batch = self.problem.linear, len(vectors)
        sources = []
        for _, source, edge in self.responses(vectors):  # noqa: B007
            sources.append(source)
        edge, images = linear.to_modes(self._end_bend(linear.from_modes(edge)), dual=True), []
        for index in reversed(range(len(self.mesh))):
            x = self.x[index].repeat_interleave(batch, 0).requires_grad_()
            with torch.enable_grad():
                transpose = _transposed(self.problem.drift(x), x)
            q, edge = self._cross(index, transpose, sources.pop(), edge, dual=True)
            images.append(self.noise.control(q))
        return (torch.stack(images[::-1]) * self.root_weights).permute(2, 0, 1, 3).flatten(1)

    def _cross(
        self, index: int, jacobian: StateFunction, forcing: Tensor, edge: Tensor, dual: bool
    ) -> tuple[Tensor, Tensor]:
        """Solves one interval. Gives the values `(points, batch, n)` and the modes that leave."""
        linear, rates, outlet = self.problem.linear, self.rates, self.mesh.element.right
        response, carried = self.propagator.interval(index)
        if dual:
            response, carried = response.flip(0, 1).conj_physical(), carried.flip(0).conj_physical()
            rates, outlet = rates.conj_physical(), outlet.flip(0)
        response = response[:, :, None].to(edge.dtype)

        def respond(base: Tensor, load: Tensor) -> Tensor:
            for column, part in zip(response, load, strict=True):
                base = base.addcmul(column, part)
            return base

        modes = free = respond(carried[:, None] * edge, linear.to_modes(forcing, dual))
        anderson, tolerance = Anderson(_MEMORY), max(1e-5, 1e3 * self.problem.eps)
        for _ in range(_MOST_ITERATIONS):
            rest = linear.to_modes(jacobian(linear.from_modes(modes, dual)), dual) - rates * modes
            image = respond(free, rest).contiguous()
            flat, residual = _real(image), _real(image - modes)
            if residual.norm() <= tolerance * flat.norm():
                # Passing through real values drops the rounding errors that no state has.
                values = linear.from_modes(image, dual)
                return values, linear.to_modes((outlet[:, None, None] * values).sum(0), dual)
            modes = anderson.mix(flat, residual).view(image.dtype).view_as(image)
        raise IntervalTooLongError


def random_signs(generator: torch.Generator, *shape: int) -> Tensor:
    """Entries ±1, which estimate a trace with less scatter than normal numbers."""
    bits = torch.randint(2, shape, generator=generator, device=generator.device)
    return 2 * bits.double() - 1


def _real(values: Tensor) -> Tensor:
    return values.flatten().view(torch.float64)


def _transposed(output: Tensor, x: Tensor) -> StateFunction:
    """The transposed Jacobian of `output` in `x`, for weights of any leading shape."""
    return lambda weights: gradient(output, x, weights.reshape(x.shape)).reshape(weights.shape)
