"""Checks of the models' arguments."""

import math


def require_finite(**values: float) -> None:
    for name, value in values.items():
        try:
            finite = math.isfinite(value)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number, not {value!r}.") from None
        if not finite:
            raise ValueError(f"{name} must be finite, not {value}.")


def require_positive(**values: float) -> None:
    require_finite(**values)
    for name, value in values.items():
        if value <= 0:
            raise ValueError(f"{name} must be positive, not {value}.")


def require_points(points: int, least: int) -> None:
    if not hasattr(points, "__index__") or points < least:
        raise ValueError(f"points must be one integer of at least {least}, not {points!r}.")


def require_resolved_cutoff(cutoff: float, points: int) -> None:
    if not 1 <= cutoff < points / 3:
        raise ValueError(
            f"cutoff must be at least 1 and below points/3 = {points / 3:.3g}, so that the "
            f"noise forces resolved modes, not {cutoff}."
        )
