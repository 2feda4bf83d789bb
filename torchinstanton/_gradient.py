"""The derivative of the action, from the converged path and only when it is asked for.

The path makes ∫ p·ẋ − H dt stationary, so for an `Event` or a `Point` only the explicit
dependence on a parameter θ counts. With a `Cost`, that gives the derivative of W = S + gain·f
instead, and S = W − gain·∂W/∂gain needs two more solves at nearby gains.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ._methods.base import Guess, Method, Solution
from ._problem.build import CheckedProblem
from ._problem.derivatives import apply, graph_nodes
from ._problem.jacobian import Jacobian
from ._run import Run
from ._sources import outside_tensors


class Action(Tensor):
    """A scalar with a graph, which nevertheless prints, converts and plots like a number."""

    __torch_function__ = nn.Parameter.__torch_function__

    def __float__(self) -> float:
        return float(self.detach())

    def __format__(self, specification: str) -> str:
        return format(self.detach(), specification)

    def __repr__(self, *, tensor_contents: Any = None) -> Any:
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

    def derivatives(self, sample: Tensor, sources: tuple[Tensor, ...]) -> list[Tensor | None]:
        """dS/d`sources`, provided that the problem still gives the same `sample`."""
        if self.status != "converged":
            raise RuntimeError(
                f"This action has no derivative, because its solve ended as {self.status!r}. "
                "Check result.converged before calling backward."
            )
        with torch.enable_grad():
            now = self._sample()
        slack = 16 * self.problem.eps
        unchanged = torch.isclose(now, sample, slack, slack * float(sample.abs().median()))
        edges = {torch.autograd.graph.get_gradient_edge(source).node for source in sources}
        if not unchanged.all() or not edges <= graph_nodes([now], edges):
            raise RuntimeError(
                "The model or the end condition has changed since the solve, so the action's "
                "derivative is lost. Call backward before changing parameters, and in a loop bind "
                "each function's own variables: lambda x, k=k: -k * x."
            )
        return _total_gradient(self._terms(), sources)

    def _sample(self) -> Tensor:
        """Numbers that depend on everything that the action depends on."""
        problem, end = self.problem, self.problem.given_end
        x, p = (rows[self.nodes].nan_to_num(0, 0, 0) for rows in (self.solution.x, self.solution.p))
        observed = None if end.observable is None else end.observable(x[-1:])
        given = problem.given_start, end.level, end.point
        parts = problem.drift(x), problem.noise.apply(x, p), observed, *given
        return torch.cat([part.flatten() for part in parts if part is not None])

    def _terms(self) -> Iterator[Tensor]:
        """Scalars whose gradients add up to that of the action."""
        end = self.problem.end
        if end.level is not None or end.point is not None:
            yield from self._envelope(self.solution, 1.0)
            return
        step = max(2e-3, self.problem.eps**0.25)
        more, less = (self._solve_at(1 + sign * step) for sign in (1, -1))
        bend = more.action + less.action - 2 * self.solution.action
        if abs(bend) > 0.2 * abs(more.action - less.action) + 10 * self.tol * more.action:
            raise RuntimeError(
                "This action has no derivative: the path jumps when the end condition changes "
                "slightly. Use an Event, which fixes the end's observable."
            )
        for solution, sign in (more, 1), (less, -1):
            for term in self._envelope(solution, 1 + sign * step):
                yield term * (1 - sign / step) / 2

    def _solve_at(self, gain: float) -> Solution:
        problem, old = self.problem, self.solution
        problem = replace(problem, end=replace(problem.end, gain=gain))
        # A difference of solutions amplifies their errors, so a tighter tolerance is tried first.
        for tol in sorted({min(self.tol, max(self.tol / 100, 300 * problem.eps)), self.tol}):
            guess = Guess(old.x.clone(), gain * old.p, old.t, None, old.edges)
            run = Run(problem, self.method, guess, tol, self.method.default_iterations)
            while not run.done:
                run.step()
            if run.status == "converged":
                return run.solution()
        raise RuntimeError(
            f"The action's derivative needs a solve at {gain:g} times the end's cost or momentum, "
            f"which ended as {run.status!r}. Use an Event, which needs no further solve."
        )

    def _envelope(self, solution: Solution, gain: float) -> Iterator[Tensor]:
        problem, end = self.problem, self.problem.given_end
        x, p = solution.x, solution.p
        for rows in zip(*(t.split(problem.chunk) for t in (x, p, solution.weights)), strict=True):
            yield -(problem.hamiltonian(rows[0], rows[1]) @ rows[2])
        at_rest = self._at_start if math.isinf(problem.duration) else None
        first = int(solution.t[0].isinf())
        yield -self._boundary(problem.given_start, p[first], at_rest)
        if first:
            # That term covers the fixed point's move in the infinite first step. So does the
            # weight that stands for this step, though less well.
            weight = solution.weights[1] - (solution.t[2] - solution.t[1]) / 2
            yield weight * p[1] @ problem.drift(problem.start[None])[0]
        if end.point is not None:
            at_rest = Jacobian(problem, x[-1], problem.linear) if problem.ends_at_rest else None
            yield self._boundary(end.point, p[-1], at_rest)
        elif end.observable is not None:
            observed = end.observable(x[-1:])[0]
            if end.level is None:
                yield -gain * observed
            else:
                yield (solution.multiplier or 0.0) * (end.level - observed)

    def _boundary(self, given: Tensor, p: Tensor, at_rest: Jacobian | None) -> Tensor:
        """p·dx at one end. A fixed point moves by −J⁻¹db, and follows `given` only where J = 0."""
        if at_rest is None:
            return p @ given
        with torch.no_grad():
            pulled = at_rest.solve(p, dual=True)
            marginal = p - at_rest.transpose(pulled[None])[0]
        return marginal @ given - pulled @ self.problem.drift(at_rest.x[None])[0]

    @cached_property
    def _at_start(self) -> Jacobian:
        problem = self.problem
        return Jacobian(problem, problem.start, problem.linear, known=problem.linear.exact)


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
        parts = ctx.sensitivity.derivatives(ctx.sample, ctx.saved_tensors)
        return None, None, None, *(None if d is None else d * weight.to(d.device) for d in parts)


def _total_gradient(terms: Iterator[Tensor], sources: tuple[Tensor, ...]) -> list[Tensor | None]:
    """The sum of the terms' gradients, with one term's graph in memory at a time."""
    totals: list[Tensor | None] = [None] * len(sources)
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        for source in sources:
            if source.grad_fn is not None:
                # What flows on from one source to another is the outer backward's to add.
                stack.enter_context(source.grad_fn.register_prehook(_blocked))
            if source.retains_grad:
                earlier = None if source.grad is None else source.grad.clone()
                stack.callback(setattr, source, "grad", earlier)
        for term in terms:
            if term.requires_grad:
                parts = torch.autograd.grad(term, sources, retain_graph=True, allow_unused=True)
                for index, (total, part) in enumerate(zip(totals, parts, strict=True)):
                    if part is not None:
                        totals[index] = part if total is None else total + part
    return totals


def _blocked(gradients: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    return tuple(None if part is None else torch.zeros_like(part) for part in gradients)
