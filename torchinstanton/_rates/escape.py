"""One step of a transition: from an attractor over a saddle, toward a target."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from .._ends import Point
from .._errors import ConvergenceError
from .._fluctuations.minimiser import Minimiser
from .._fluctuations.prefactor import PrefactorError, Weight, weigh
from .._fluctuations.tail import find_minimisers
from .._fluctuations.zero_modes import find_family
from .._inputs import TensorLike
from .._model import Model
from .._problem.boundary import TerminalCost
from .._problem.build import build_problem
from .._problem.problem import Problem
from .._result import Instanton
from .._run import solver_mode
from .._solve import solve
from .flux import eyring_kramers, flux_determinant, has_detailed_balance
from .saddle import DEGENERATE, Saddle, eigenvalues, first_saddle, jacobian_matrix

# The largest states for the Riccati equations, and for the eigenvalues of a drift's Jacobian.
_LARGEST_GENERAL, LARGEST_STATE = 512, 4096

_NO_SADDLE = (
    "The path leaves the basin of attraction where the drift does not vanish, so the boundary is a "
    "cycle or a more complex set there, not a saddle point. The rate then has no constant "
    "prefactor. solve still gives the exponent, and simulate the rate at a given eps."
)


@dataclass(frozen=True, eq=False)
class Escape:
    """The instanton to one saddle, with its symmetric images.

    Attributes:
        last: Whether the way on from the saddle to the target costs nothing.
        beyond: A state just on the far side of the saddle.
    """

    minimiser: Minimiser
    saddle: Saddle
    last: bool
    beyond: Tensor

    @cached_property
    def weight(self) -> Weight:
        """The prefactor of the rate."""
        minimiser, problem = self.minimiser, self.minimiser.problem
        with solver_mode():
            well = eigenvalues(jacobian_matrix(problem, problem.origin))
            well = well[int(problem.basis.neutral.sum()) :]
            self._require_simple_saddle(well)
            if has_detailed_balance(minimiser):
                return weigh(minimiser, partial(eyring_kramers, saddle=self.saddle, well=well))
            if problem.space.size > _LARGEST_GENERAL:
                raise PrefactorError(
                    f"Without detailed balance, a rate needs matrices of the state's size, which "
                    f"is limited to {_LARGEST_GENERAL}. Use a coarser grid.",
                    minimiser.result,
                )
            return weigh(minimiser, partial(flux_determinant, saddle=self.saddle))

    def _require_simple_saddle(self, well: Tensor) -> None:
        """Raises unless one mode grows, and the others decay but for symmetries and invariants."""
        rates, result = self.saddle.eigenvalues.real, self.minimiser.result
        if not len(well):
            return
        floor = DEGENERATE * well.real.abs().min()
        explained = len(rates) - len(well) + self.minimiser.family.dimension
        if (rates.abs() <= floor).sum() > explained or rates[0] <= floor:
            raise PrefactorError(
                "The saddle is degenerate: the drift's Jacobian has an eigenvalue with no real "
                "part that no rotation or shift explains, as at a bifurcation of fixed points. The "
                "prefactor then has another power of eps. Move a parameter off the bifurcation.",
                result,
            )
        if (unstable := int((rates > floor).sum())) > 1:
            raise PrefactorError(
                f"The path leads over a fixed point with {unstable} unstable directions, so it is "
                "not a minimiser. Pass a guess that breaks its symmetry.",
                result,
            )


def find_escapes(
    model: Model, well: TensorLike, target: Tensor, options: dict[str, Any]
) -> tuple[list[Escape], list[str]]:
    """Returns the distinct first steps from `well` to `target`, and reasons to expect more.

    Those of the most likely passage come first.
    """
    with solver_mode():
        problem = build_problem(model, well, Point(target), float("inf"), options.get("tol"))
    try:
        search = find_minimisers(model, well, Point(target), options)
    except ConvergenceError as error:
        if error.result.status not in ("max_iterations", "stalled") or not _ends_unforced(
            error.result
        ):
            raise
        # The passage only has to lead to the saddle. If it winds round a cycle, this says so.
        doubt = (
            "The solve of the whole passage did not converge, though that up to its saddle did. "
            "There may be a lower saddle. Try other guesses."
        )
        return [replace(_first_step(model, well, problem, error.result, options), last=False)], [
            doubt
        ]
    escapes: list[Escape] = []
    for passage in search.minimisers:
        try:
            escape = _first_step(model, well, problem, passage.result, options)
        except (ConvergenceError, PrefactorError):
            if passage.ties(search.minimisers[0]):
                raise
            continue
        if not any(known.minimiser.contains(escape.minimiser) for known in escapes):
            escapes.append(escape)
    return escapes, search.doubts


def _ends_unforced(result: Instanton) -> bool:
    """Whether the forcing has died out at the end, so that the path has passed a saddle."""
    return bool(result.action_density[-1] < 1e-3 * result.action_density.max())


def _locate(problem: Problem, passage: Instanton) -> tuple[int, Tensor]:
    """Returns the node at which a passage is at its first saddle, and that saddle."""
    with solver_mode():
        x = problem.space.flatten(passage.x)
        found = first_saddle(problem, x, passage.action_density)
    if found is None:
        raise PrefactorError(_NO_SADDLE, passage)
    return found


def _first_step(
    model: Model, well: TensorLike, problem: Problem, passage: Instanton, options: dict[str, Any]
) -> Escape:
    space, (node, point) = problem.space, _locate(problem, passage)
    x, p, t = (values[: node + 1].detach() for values in (passage.x, passage.p, passage.t))
    ascent: dict[str, Any] = {"guess": replace(passage, x=x, p=p, t=t, _edges=None), "method": None}
    result = solve(model, well, Point(space.unflatten(point)), **options | ascent)
    with solver_mode():
        saddle, minimiser = Saddle.at(problem, point), Minimiser.of(problem, result)
        # A continuous symmetry cannot lead to another attractor, so it need not fix the target.
        free = replace(problem, end=TerminalCost(lambda x: 0 * x[..., 0]))
        minimiser = minimiser.with_symmetries(find_family(free, minimiser.path, minimiser.accuracy))
        offsets = space.flatten(passage.x[node:]) - point
        step = 0.02 * (point - problem.origin).norm()
        side = offsets[
            (offsets.norm(dim=1) < 5 * step).cumprod(0).sum().clamp(max=len(offsets) - 1)
        ]
        beyond = point + step * (side @ saddle.left).sign() * saddle.right
    last = passage.action.item() <= (1 + 1e-5 + 10 * passage.error_estimate) * minimiser.action
    return Escape(minimiser, saddle, last, beyond)
