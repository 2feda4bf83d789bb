"""How long an instanton of infinite duration takes in effect."""

from torch import Tensor

from .._result import Instanton

# A typical constant in the second-order error of the trapezoidal rule.
_ERROR_CONSTANT = 1 / 12


def _spent(result: Instanton) -> tuple[Tensor, Tensor]:
    """The finite times from the end, and the fraction of the action that is spent by each."""
    spent = (result.action_density * result._weights).cumsum(0)
    t = result.t - result.t[-1]
    before = t.isfinite() & (t < 0)
    return t[before], (spent / spent[-1]).nan_to_num()[before]


def _rounded(times: Tensor) -> float:
    return float(f"{float(times[-1]):.2g}") if len(times) else -1.0


def onset(result: Instanton, fraction: float) -> float:
    """A time, to two digits, before which at most this fraction of the action is spent."""
    t, spent = _spent(result)
    return _rounded(t[spent <= max(fraction, float(spent[0]))] if len(t) else t)


def balanced_onset(result: Instanton, steps: int) -> float:
    """The start for `steps` equal steps at which the action missed and their error sum to least."""
    t, spent = _spent(result)
    errors = spent + _ERROR_CONSTANT * (t / steps / onset(result, 0.5)) ** 2
    return _rounded(t[errors.argsort(descending=True)])
