"""The two iterations of the paper."""

from .method import ArclengthSweep, TimeSweep

__all__ = ["ArclengthSweep", "TimeSweep"]
