"""What is timed, as plain data. `problems.py` turns it into calls."""

import math
from dataclasses import dataclass, field
from typing import Any

ACCURACY = 1e-6
# From direct minimisation over the forcing, refined until these digits held.
BURGERS = {-3: 5.2014852, -10: 25.272441, -20: 63.65163, -50: 257.207873}


@dataclass(frozen=True)
class Case:
    """One problem and what its result is judged by.

    Attributes:
        problem, arguments: A function of `problems.py`, and what it is called with.
        reference: The true action, or prefactor. Without one the solver's estimate is shown.
        against: The case whose time this one is divided by.
        baselines: Backend and order of each baseline. They take the fewest steps that reach
            `ACCURACY`, unless the arguments fix the steps.
    """

    name: str
    group: str
    problem: str
    arguments: dict[str, Any] = field(default_factory=dict)
    reference: float | None = None
    against: str | None = None
    baselines: tuple[tuple[str, int], ...] = ()


def _burgers(name: str, group: str, value: int, points: int = 512, **rest: Any) -> Case:
    arguments = {"value": value, "points": points} | rest.pop("arguments", {})
    return Case(name, group, "burgers", arguments, BURGERS[value], **rest)


_RIVALS = (("jax", 4), ("jax", 2), ("numpy", 4), ("numpy", 2))
_LARGEST = {"arguments": {"steps": 16384}, "baselines": (("numpy", 2),)}
PLOTTED = "burgers-10"
OPTIONAL_GROUPS = ("navier-stokes",)

CASES = [
    *(_burgers(f"burgers{z}", "burgers", z, baselines=_RIVALS) for z in (-3, -10, -20)),
    _burgers("burgers-50", "burgers", -50, 1024),
    _burgers("sweep-16384", "sweep", -10, 2048, **_LARGEST),
    *(_burgers(f"points-{n}", "scaling", -10, n, against=PLOTTED) for n in (1024, 2048, 4096)),
    # The energy of Phi4().stationary(2).
    Case("phi4", "events", "phi4", {}, 0.78037384, PLOTTED),
    Case("planar", "events", "planar", {}, 4.610382, "burgers-3"),
    Case("maier-stein-10", "transitions", "maier_stein", {"beta": 10}, 0.3400414),
    Case("maier-stein-5", "transitions", "maier_stein", {"beta": 5}, 0.4830697),
    Case("maier-stein-3", "transitions", "maier_stein", {"beta": 3}, 0.5),
    Case("mueller-brown", "transitions", "mueller_brown", {}, 229.1071),
    Case("underdamped", "transitions", "underdamped", {}, 0.25),
    Case("state-noise", "transitions", "state_noise", {}, 6 * math.log(1.5) - 2),
    Case("finite-duration", "transitions", "finite_duration", {}, 4 / (1 - math.exp(-2))),
    Case("allen-cahn", "transitions", "allen_cahn", {}, math.pi / 2),
    Case("tail-planar", "tails", "planar", {"tail": True}, 0.32295),
    Case("tail-kdv", "tails", "kdv", {"tail": True}, 0.01079),
    Case("tail-burgers", "tails", "burgers", {"value": -3, "points": 512, "tail": True}),
    # Each leads to the mirror image of its start.
    Case("rate-maier-stein", "rates", "maier_stein", {"beta": 3, "rate": True}, 1 / 1.163097),
    Case("rate-underdamped", "rates", "underdamped", {"rate": True}, 0.1391065),
    Case("rate-droplet", "rates", "allen_cahn", {"length": 10, "rate": True}, 7.64517),
    *(
        Case(f"navier-stokes-{n}", "navier-stokes", "navier_stokes", {"points": n})
        for n in (64, 128)
    ),
]
