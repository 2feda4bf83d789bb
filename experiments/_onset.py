"""How long an instanton of infinite duration takes in effect."""

from .._result import Instanton


def onset(result: Instanton, fraction: float) -> float:
    """A time, to two digits, before which at most this fraction of the action is spent."""
    spent = (result.action_density * result._weights).cumsum(0)
    early = result.t[(spent <= fraction * spent[-1]) & result.t.isfinite() & (result.t < 0)]
    return float(f"{float(early[-1]):.2g}") if len(early) else -1.0
