"""The covariance as the modes of the linear part see it."""

from torch import Tensor

from .._old.problem import Problem


def modal_variances(problem: Problem) -> tuple[Tensor, bool]:
    """The noise's strength on each mode, and whether the covariance is just this diagonal."""
    linear = problem.linear
    probes = problem.space.random(4, problem.space.size)
    forcing = linear.to_modes(problem.noise.apply(problem.start.expand_as(probes), probes))
    modes = linear.to_modes(probes, dual=True)
    variances = (forcing.abs().square().sum(0) / modes.abs().square().sum(0)).sqrt()
    misfit = (forcing - variances * modes).abs().max()
    diagonal = not problem.noise.depends_on_state and bool(misfit <= 1e-12 * forcing.abs().max())
    return variances * (variances > 1e-14 * variances.max()), diagonal
