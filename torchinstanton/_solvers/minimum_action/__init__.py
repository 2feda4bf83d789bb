"""The minimum action method. Its control flow is in `solver`."""

from .solver import MinimumAction

__all__ = ["MinimumAction"]
