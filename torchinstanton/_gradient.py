"""The derivative of the action, from the converged path and only when it is asked for.

The path makes ∫ p·ẋ − H dt stationary, so for an `Event` or a `Point` only the explicit
dependence on a parameter θ counts. With a `Cost`, that gives the derivative of W = S + tilt·f
instead, and S = W − tilt·∂W/∂tilt needs more solves, at nearby tilts.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ._problem.boundary import Boundary, TerminalCost
from ._problem.build import CheckedProblem
from ._problem.user.derivatives import apply, graph_nodes
from ._run import Run
from ._solvers.method import Guess, Method, Solution
from ._sources import flat_gradient, outside_tensors, split_like

# Pairs of steps in the tilt, in the order of trial. The first pair whose estimates agree to the
# first share is taken, and a best agreement beyond the second gives a warning.
_TILT_STEPS = (0.01, 0.04), (0.0025, 0.01), (0.04, 0.16)
_AGREEMENT, _DOUBT = 2e-3, 3e-2
# The budget of a solve at a nearby tilt, which starts from the converged path.
_WARM_ITERATIONS = 500


class Action(Tensor):
    """A scalar with a graph, which nevertheless prints, converts and plots like a number."""

    __torch_function__ = nn.Parameter.__torch_function__

    def __float__(self) -> float:
        return float(self.detach())

    def __format__(self, specification: str) -> str:
        return format(self.detach(), specification)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.detach())

    def numpy(self, *, force: bool = False) -> Any:
        return self.detach().numpy(force=True)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()


@dataclass(frozen=True)
class Sensitivity:
    """All that a later `backward` needs: one path, however many iterations led to it.

    Attributes:
        nodes: The indices of a few nodes that stand for the whole path.
    """

    problem: CheckedProblem
    method: Method[Any]
    tol: float
    status: str
    solution: Solution
    nodes: Tensor

    def attach(self, action: Tensor) -> Tensor:
        """`action`, connected to every tensor with a gradient that the problem uses."""
        sample = self._sample()
        sources = outside_tensors(sample, self._sample)
        if not sources:
            return action
        # The result's path may be a view of this one, and users are free to change it.
        x, p = self.solution.x.clone(), self.solution.p.clone()
        kept = replace(self, solution=replace(self.solution, x=x, p=p))
        return apply(_Attach, action, kept, sample.detach(), *sources).as_subclass(Action)

    def derivatives(self, sample: Tensor, sources: tuple[Tensor, ...]) -> Tensor:
        """dS/d`sources` as one vector, provided that the problem still gives the same `sample`."""
        if self.status != "converged":
            raise RuntimeError(
                f"This action has no derivative, because its solve ended as {self.status!r}. "
                "Check result.converged before calling backward."
            )
        with torch.enable_grad():
            now = self._sample()
        slack = 16 * self.problem.rounding
        unchanged = torch.isclose(now, sample, slack, slack * float(sample.abs().median()))
        edges = {torch.autograd.graph.get_gradient_edge(source).node for source in sources}
        if not unchanged.all() or not edges <= graph_nodes([now], edges):
            raise RuntimeError(
                "The model or the end condition has changed since the solve, so the action's "
                "derivative is lost. Call backward before changing parameters, and in a loop bind "
                "each function's own variables: lambda x, k=k: -k * x."
            )
        if isinstance(end := self.problem.end, TerminalCost):
            return self._with_moving_end(end, sources)
        return flat_gradient(self._envelope(self.solution, end), sources)

    def _sample(self) -> Tensor:
        """Numbers that depend on everything that the action depends on."""
        problem, solution, dynamics = self.problem, self.solution, self.problem.dynamics
        t, x, p = (v[self.nodes].nan_to_num(0, 0, 0) for v in (solution.t, solution.x, solution.p))
        ends = *problem.start.signature(p[-1]), *problem.end.signature(x[-1])
        parts = dynamics.drift(t, x), dynamics.forcing(t, x, p), *ends
        return torch.cat([part.flatten() for part in parts])

    def _with_moving_end(self, end: TerminalCost, sources: tuple[Tensor, ...]) -> Tensor:
        """G − ∂G/∂tilt, where G = ∂W/∂θ, from the two neighbouring steps that agree best.

        Small steps amplify the errors of the paths, which are large if the drift has kinks.
        Large steps miss the curvature of G.
        """
        estimates: dict[float, tuple[Tensor, Tensor] | None] = {}

        def extrapolate(small: float, large: float) -> tuple[float, Tensor | None]:
            for step in {small, large} - estimates.keys():
                estimates[step] = self._difference(end, step, sources)
            fine, coarse = estimates[small], estimates[large]
            if fine is None or coarse is None:
                return math.inf, None
            gap, size = fine[0] - coarse[0], fine[0].norm() + fine[1].norm()
            error = float(gap.norm() / size.clamp(min=1e-300))
            return error, fine[0] + gap / ((large / small) ** 2 - 1)

        error, best = math.inf, None
        for pair in _TILT_STEPS:
            error, best = min((error, best), extrapolate(*pair), key=lambda trial: trial[0])
            if error < _AGREEMENT:
                break
        if best is None:
            raise RuntimeError(
                "This action has no derivative: with a slightly different cost or end momentum "
                "the path jumps, or the solve fails. Use an Event, which needs no further solve."
            )
        if error > _DOUBT:
            warnings.warn(
                f"The action's derivative is uncertain by about {error:.0%}. Use a smaller tol, "
                "a smooth drift, or an Event in place of the Cost or Momentum.",
                RuntimeWarning,
                stacklevel=2,
            )
        return best

    def _difference(
        self, end: TerminalCost, step: float, sources: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor] | None:
        """G − ∂G/∂tilt and G from the tilts 1 ± `step`, if both stay on the path's branch."""
        problem, old = self.problem, self.solution
        actions, gradients = [], []
        for tilt in 1 + step, 1 - step:
            changed = replace(problem, end=replace(end, tilt=tilt))
            guess = Guess(old.x.clone(), tilt * old.p, old.t, None, old.edges)
            run = Run(changed, self.method, guess, self.tol, _WARM_ITERATIONS)
            while not run.done:
                run.step()
            if run.status != "converged":
                return None
            solution = run.solution()
            actions.append(solution.action)
            gradients.append(flat_gradient(self._envelope(solution, changed.end), sources))
        bend, rise = abs(sum(actions) - 2 * old.action), abs(actions[0] - actions[1])
        # On one smooth branch, the second difference is far below the first.
        if bend > 0.5 * rise + 10 * self.tol * old.action:
            return None
        mean = (gradients[0] + gradients[1]) / 2
        return mean - (gradients[0] - gradients[1]) / (2 * step), mean

    def _envelope(self, solution: Solution, end: Boundary) -> Iterator[Tensor]:
        """Yields scalars whose gradients add up to the explicit dependence on θ."""
        problem, dynamics = self.problem, self.problem.dynamics
        t, x, p = solution.t, solution.x, solution.p
        parts = (rows.split(problem.space.chunk) for rows in (t, x, p, solution.weights))
        for *points, weights in zip(*parts, strict=True):
            yield -(dynamics.hamiltonian(*points) @ weights)
        first = int(t[0].isinf())
        yield problem.start.envelope(x[0], -p[first], problem.start.tilt)
        if first:
            # The start's term accounts for the shift of the fixed point during an infinitely long
            # first step. The quadrature has counted that too, in the extra weight of node 1.
            weight = solution.weights[1] - (t[2] - t[1]) / 2
            yield weight * p[1] @ dynamics.drift(0.0, problem.origin)
        yield end.envelope(x[-1], p[-1], solution.multiplier)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, action: Tensor, sensitivity: Sensitivity, sample: Tensor, *sources: Tensor
    ) -> Tensor:
        ctx.sensitivity, ctx.sample = sensitivity, sample
        # This makes PyTorch refuse a backward after any of them has been changed in place.
        ctx.save_for_backward(*sources)
        return action.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "The action has first derivatives only. Call backward without create_graph=True, "
                "and take differences of gradients for second derivatives."
            )
        sources = ctx.saved_tensors
        flat = ctx.sensitivity.derivatives(ctx.sample, sources)
        return None, None, None, *split_like(flat * weight.to(flat.device), sources)
