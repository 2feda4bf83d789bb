"""Most likely paths and probabilities of rare events in stochastic ODEs and PDEs."""

from importlib.metadata import version as _version

from ._analysis.action import action, geometric_action
from ._analysis.continuation import quasipotential, rate_function
from ._analysis.simulate import simulate
from ._ends import Cost, Event, Momentum, Point
from ._errors import ConvergenceError
from ._grid import Grid
from ._methods.collocation import Collocation
from ._model import Model, Spectrum
from ._result import Instanton
from ._solve import solve

__version__ = _version("torchinstanton")

__all__ = [
    "Collocation",
    "ConvergenceError",
    "Cost",
    "Event",
    "Grid",
    "Instanton",
    "Model",
    "Momentum",
    "Point",
    "Spectrum",
    "action",
    "geometric_action",
    "quasipotential",
    "rate_function",
    "simulate",
    "solve",
]
