"""The public names of the package."""

from ._ends import Cost, Event, Gaussian, Momentum, Point
from ._errors import ConvergenceError
from ._fixed_point import fixed_point
from ._fluctuations.prefactor import PrefactorError
from ._fluctuations.tail import Expectation, Tail, expectation, tail
from ._grid import Grid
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
    "Estimate",
    "Event",
    "Expectation",
    "Gaussian",
    "Grid",
    "Instanton",
    "Marching",
    "Model",
    "Momentum",
    "Point",
    "PrefactorError",
    "Rate",
    "Spectrum",
    "Tail",
    "TimeSweep",
    "action",
    "expectation",
    "fixed_point",
    "geometric_action",
    "instantons",
    "quasipotential",
    "rate_function",
    "simulate",
    "solve",
    "tail",
    "transition_rate",
]
