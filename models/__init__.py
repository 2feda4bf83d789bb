"""Ready-made equations, with their observables and exact solutions."""

from ._burgers import Burgers

__all__ = ["Burgers"]
