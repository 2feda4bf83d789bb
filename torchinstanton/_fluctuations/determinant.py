"""What the computation of a determinant gives."""

from dataclasses import dataclass

from .minimiser import Minimiser

# If an eigenvalue of the second variation is below this, the terms of order ε are large.
NEAR_BIFURCATION = 0.06


@dataclass(frozen=True)
class Determinant:
    """det(1 − A), such that exp(−½ `log`) is the Gaussian integral over the fluctuations.

    The integral has a delta function for λO if O is constrained, and one for each collective
    coordinate of a family.

    Attributes:
        error: The estimated error of `log`.
        gap: The least eigenvalue of 1 − A if it is at most `NEAR_BIFURCATION`, or else more.
        defect: Why there is no value: "zero mode", "saddle" or "unresolved".
    """

    log: float = 0.0
    error: float = 0.0
    gap: float = 1.0
    defect: str = ""


def margin_of(minimiser: Minimiser) -> float:
    """Returns the eigenvalue of the second variation that cannot be told from zero."""
    return max(1e-3, 2 * minimiser.accuracy)
