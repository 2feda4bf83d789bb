from .._solvers import method


def Progress(action, residual, nodes, status="running", detail=""):
    return method.Progress(action, residual, nodes, "iteration", status, detail)
