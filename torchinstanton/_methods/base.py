from .._record import Record  # noqa: F401
from .._solvers import method
from .._solvers.method import Guess, Method, Solution  # noqa: F401


def Progress(action, residual, nodes, status="running", detail=""):
    return method.Progress(action, residual, nodes, "iteration", status, detail)
