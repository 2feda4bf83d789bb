"""Ready-made equations, with their observables and exact solutions."""

from ._allen_cahn import AllenCahn
from ._burgers import Burgers
from ._kdv import KdV
from ._maier_stein import MaierStein
from ._mhd import MHD2D
from ._navier_stokes import NavierStokes2D
from ._navier_stokes_3d import NavierStokes3D
from ._ornstein_uhlenbeck import OrnsteinUhlenbeck
from ._phi4 import Phi4

__all__ = [
    "MHD2D",
    "AllenCahn",
    "Burgers",
    "KdV",
    "MaierStein",
    "NavierStokes2D",
    "NavierStokes3D",
    "OrnsteinUhlenbeck",
    "Phi4",
]
