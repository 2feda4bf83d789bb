"""The public names of the package."""

from ._cycle import Cycle, limit_cycle
from ._ends import Cost, Event, Gaussian, Integral, Momentum, Point
from ._errors import ConvergenceError
from ._fixed_point import fixed_point
from ._fluctuations.prefactor import PrefactorError
from ._fluctuations.tail import Expectation, Tail, expectation, tail
from ._grid import Grid
from ._hamiltonian import Hamiltonian, Reactions
from ._model import Model, Spectrum
from ._path_action.action import action, geometric_action
from ._rates.rate import Rate, transition_rate
from ._result import Instanton
from ._sampling.importance import Estimate
from ._sampling.simulate import simulate
from ._search.families import quasipotential, rate_function
from ._search.minima import instantons
from ._solve import solve
from ._solvers.marching import Marching
from ._solvers.policy import Collocation
from ._solvers.sweeps import ArclengthSweep, TimeSweep

__all__ = [
    "ArclengthSweep",
    "Collocation",
    "ConvergenceError",
    "Cost",
    "Cycle",
    "Estimate",
    "Event",
    "Expectation",
    "Gaussian",
    "Grid",
    "Hamiltonian",
    "Instanton",
    "Integral",
    "Marching",
    "Model",
    "Momentum",
    "Point",
    "PrefactorError",
    "Rate",
    "Reactions",
    "Spectrum",
    "Tail",
    "TimeSweep",
    "action",
    "expectation",
    "fixed_point",
    "geometric_action",
    "instantons",
    "limit_cycle",
    "quasipotential",
    "rate_function",
    "simulate",
    "solve",
    "tail",
    "transition_rate",
]
