"""Ready-made equations, with their observables and exact solutions."""

from ._allen_cahn import AllenCahn
from ._burgers import Burgers
from ._kdv import KdV
from ._maier_stein import MaierStein
from ._navier_stokes import NavierStokes2D
from ._ornstein_uhlenbeck import OrnsteinUhlenbeck
from ._phi4 import Phi4

__all__ = [
    "AllenCahn",
    "Burgers",
    "KdV",
    "MaierStein",
    "NavierStokes2D",
    "OrnsteinUhlenbeck",
    "Phi4",
]
