"""The two iterations of the paper: p backward, then x forward."""

from .method import ArclengthSweep, TimeSweep

__all__ = ["ArclengthSweep", "TimeSweep"]
