"""The default method: high order, on the whole path at once, with its own mesh."""

from .method import Collocation

__all__ = ["Collocation"]
