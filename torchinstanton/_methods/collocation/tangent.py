"""The end condition's observable, linearised at the end of the current path."""

from dataclasses import dataclass

from torch import Tensor

from ..._old.problem import Problem
from ..base import Record


@dataclass
class Tangent(Record):
    """A slope, its modes as a momentum, and the value that it gives the start."""

    slope: Tensor
    modes: Tensor
    intercept: Tensor

    @classmethod
    def at(cls, problem: Problem, last: Tensor) -> "Tangent":
        value, slope = problem.observe(last)
        modes = problem.linear.to_modes(slope, dual=True)
        return cls(slope, modes, value - slope @ (last - problem.start))

    def holds(self, problem: Problem, last: Tensor) -> bool:
        """Whether it is also the tangent at `last`."""
        value, slope = problem.observe(last)
        terms = value.abs() + slope.abs() @ (last.abs() + problem.start.abs())
        miss = (self.intercept + slope @ (last - problem.start) - value).abs()
        return bool((slope == self.slope).all() & (miss <= 64 * problem.eps * terms))
