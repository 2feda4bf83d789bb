"""Failures to converge, each with its remedy."""

from ._result import Instanton

REMEDIES = {
    "max_iterations": (
        "The budget of iterations ran out before convergence.",
        "Raise max_iterations, loosen tol, or continue with guess=error.result.",
    ),
    "max_seconds": (
        "The time ran out before convergence.",
        "Raise max_seconds, loosen tol, or continue with guess=error.result.",
    ),
    "diverged": (
        "The iteration diverged: the path blew up.",
        "Check that the drift stays finite and the cost is bounded below on the way, or approach "
        "the event from a milder one with guess= or rate_function.",
    ),
    "unreachable": (
        "The noise cannot reach the end condition.",
        "Check that the observable can take this value and has no corner there, and that the "
        "covariance forces the components involved, directly or through the drift.",
    ),
    "stalled": (
        "The iteration stalled before it converged.",
        "Loosen tol, use float64 and a smooth drift, or pass a nearby solution as guess.",
    ),
    "unresolved": (
        "The path could not be resolved in time to the tolerance.",
        "Loosen tol, use float64 and a smooth drift, or give a finite duration.",
    ),
}


class ConvergenceError(RuntimeError):
    """A solve did not converge. The message gives the cause and a remedy.

    Attributes:
        result: The last iterate, an `Instanton` with `converged == False`.
    """

    def __init__(self, message: str, result: Instanton) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[type["ConvergenceError"], tuple[str, Instanton]]:
        return type(self), (str(self), self.result)


def failure_message(status: str, detail: str) -> str:
    """Cause, detail and remedy of a failure."""
    cause, remedy = REMEDIES[status]
    return " ".join(part for part in (cause, detail, remedy) if part)
