"""Presents a problem to the code that has not yet moved to the interfaces in `_problem`."""

from functools import partial

from .._problem import build, examine
from .._problem.basis import DenseBasis
from .._problem.covariance import DiagonalCovariance, SpectralCovariance
from .linear import LinearPart
from .noise import DiagonalNoise, MatrixNoise, SpectralNoise, StateNoise
from .problem import Dynamics, Problem
from .terminal import Terminal


def old_dynamics(d, x):
    c = d.covariance(0.0, x)
    if not d.additive:
        noise = StateNoise(lambda x: d.covariance(0.0, x).matrix(), x, d.rounding)
    elif isinstance(c, DiagonalCovariance):
        noise = DiagonalNoise(c.diagonal)
    elif isinstance(c, SpectralCovariance):
        noise = SpectralNoise(c.symbol[0].view(*c.points[:-1], -1), d.space)
    else:
        noise = MatrixNoise(c.matrices, c.rounding)
    return Dynamics(d.space, partial(d.drift, 0.0), noise, d.rounding)


def old(new):
    if "_old" not in vars(new):
        d, b, e = old_dynamics(new.dynamics, new.origin), new.basis, new.end
        if isinstance(b, DenseBasis):
            linear = LinearPart(
                b.rates, len(b.rates), (), b.vectors[None], b.inverse[None], b.exact, b.resolution
            )
        else:
            linear = LinearPart(
                b.rates, b.channels, b.points, b.vectors, b.inverse, b.exact, b.resolution
            )
        end = (
            Terminal(point=e.point)
            if e.fixed
            else Terminal(e.observable, getattr(e, "level", None), None, e.gain or 1.0)
        )
        vars(new)["_old"] = Problem(
            d.space, d.drift, d.noise, new.rounding, new.origin, end, new.duration.length, linear
        )
    return vars(new)["_old"]


def build_problem(*arguments):
    return old(build.build_problem(*arguments))


def build_dynamics(*arguments):
    d, x = examine.build_dynamics(*arguments)
    return old_dynamics(d, x), x
