"""Integration forward and backward in time, with the forcing as the unknown."""

from .method import Marching

__all__ = ["Marching"]
