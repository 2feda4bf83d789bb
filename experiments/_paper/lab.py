"""The paper's three problems, and the solves that its figures share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchinstanton as ti
from torchinstanton.models import Burgers, OrnsteinUhlenbeck, Phi4

from ..._solvers.method import Method
from .._output import Row

OU_MOMENTUM, PHI4_STRENGTH, BURGERS_GRADIENT = (4.0, 1.0), 2.0, -10.0
# The iteration's error must stay below the discretisation's, which is what the figures show.
_TOL = 1e-7
# Longer paths are not kept, since they would fill the memory.
_MOST_NODES_KEPT = 2049


class Claim(NamedTuple):
    claim: str
    measured: str
    holds: bool


class Study(NamedTuple):
    figure: Figure
    rows: Sequence[Row]
    claims: Sequence[Claim] = ()


class Outcome(NamedTuple):
    """What is kept of a solve. If it has not converged, `end`, `action` and `max_h` are NaN."""

    end: Tensor
    action: float
    max_h: float
    seconds: float
    status: str
    result: ti.Instanton | None = None


def sweep(steps: int, t_min: float | None, scheme: str = "heun") -> Method[Any]:
    """The sweep in time from `t_min`, or in arclength if that is None."""
    if t_min is None:
        return ti.ArclengthSweep(steps, scheme)
    return ti.TimeSweep(steps, t_min, scheme)


def label(t_min: float | None) -> str:
    return "arclength" if t_min is None else f"time, t_min = {t_min:g}"


class Lab:
    """The three models on one device."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.ou = OrnsteinUhlenbeck().to(device)
        self.phi4 = Phi4().to(device)
        self.burgers = Burgers().to(device)
        center = self.phi4.center()
        self._ends = {
            self.ou: ti.Momentum(OU_MOMENTUM),
            self.phi4: ti.Cost(lambda phi: -PHI4_STRENGTH * center(phi)),
            self.burgers: ti.Event(self.burgers.gradient(), BURGERS_GRADIENT),
        }
        self._outcomes: dict[tuple[ti.Model, str, float], Outcome] = {}

    def outcome(self, model: ti.Model, method: Method[Any], tol: float = _TOL) -> Outcome:
        """The model's instanton from a cold start. It is computed once for all figures."""
        key = model, repr(method), tol
        if key not in self._outcomes:
            shape = model.grid.points if model.grid else (2,)
            rest = torch.zeros(shape, dtype=torch.float64, device=self.device)
            result = ti.solve(model, rest, self._ends[model], method=method, tol=tol, throw=False)
            seconds = max(result.history["seconds"].tolist(), default=0)
            print(f"  {method}: {result.status} in {seconds:.1f} s", flush=True)
            known = 1.0 if result.converged else math.nan
            self._outcomes[key] = Outcome(
                end=known * result.x[-1],
                action=known * result.action.item(),
                max_h=known * float(result.hamiltonian.abs().max()),
                seconds=seconds,
                status=result.status,
                result=result if len(result.x) <= _MOST_NODES_KEPT else None,
            )
        return self._outcomes[key]

    def path(self, model: ti.Model, method: Method[Any]) -> ti.Instanton:
        """The whole of a short path. It must have converged, or its picture would mislead."""
        result = self.outcome(model, method).result
        assert result is not None
        if not result.converged:
            raise ti.ConvergenceError(f"{method} has not converged: {result}", result)
        return result
