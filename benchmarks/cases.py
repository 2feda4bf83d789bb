"""What is timed, as plain data. `problems.py` turns it into calls."""

import math
from dataclasses import dataclass, field
from typing import Any

ACCURACY = 1e-6
LIBRARY = "torchinstanton"


@dataclass(frozen=True)
class Solver:
    """One of those that take turns on a case.

    Attributes:
        backend: `LIBRARY`, or for a baseline "JAX", "NumPy" or "PyTorch".
        order, steps: Those of a baseline. `--search` finds the fewest steps that suffice.
        tol: That of the library.
        threads: PyTorch's setting, if it is not the default.
        busy: Whether another process keeps one core busy meanwhile.
    """

    backend: str = LIBRARY
    order: int = 4
    steps: int = 0
    tol: float | None = None
    threads: int | None = None
    busy: bool = False

    @property
    def name(self) -> str:
        if self.backend != LIBRARY:
            return f"{self.backend}, order {self.order}"
        return LIBRARY + ", 1 thread" * (self.threads == 1) + ", beside a busy process" * self.busy


@dataclass(frozen=True)
class Case:
    """One problem and what its result is judged by.

    Attributes:
        problem, arguments: A function of `problems.py`, and what it is called with.
        reference: The true action, or prefactor. Without one the solver's estimate is shown.
        solvers: The times of the others are divided by that of the first.
        accuracy: What the steps of a baseline must reach.
    """

    name: str
    group: str
    problem: str
    arguments: dict[str, Any] = field(default_factory=dict)
    reference: float | None = None
    solvers: tuple[Solver, ...] = (Solver(),)
    accuracy: float = ACCURACY


# By gradient and viscosity. Down to −50 they are from direct minimisation over the forcing, and
# the others from the fourth-order baseline. Each was refined until these digits held.
BURGERS = {
    (-3, 0.5): 5.2014852,
    (-10, 0.5): 25.272441,
    (-20, 0.5): 63.65163,
    (-50, 0.5): 257.207873,
    (-100, 0.5): 946.8879,
    (-20, 0.1): 7.575103,
}


def _burgers(
    name: str, group: str, value: int, points: int, *others: Solver, **arguments: Any
) -> Case:
    reference = BURGERS[value, arguments.get("viscosity", 0.5)]
    arguments |= {"value": value, "points": points}
    accuracy = ACCURACY if group == "burgers" else 2 * ACCURACY
    return Case(name, group, "burgers", arguments, reference, (Solver(), *others), accuracy)


def _rivals(steps: int, order: int = 4) -> list[Solver]:
    return [Solver("JAX", order, steps), Solver("NumPy", order, steps)]


def _box(name: str, points: int, observable: str, value: float, action: float, steps: int) -> Case:
    """The actions are from another marching code, refined in time until they held to 3e-6."""
    arguments = {"points": points, "observable": observable, "value": value}
    solvers = Solver(), Solver("PyTorch", 4, steps)
    return Case(name, "3d", "navier_stokes_3d", arguments, action, solvers, 10 * ACCURACY)


PLOTTED = "burgers-10"
_THREADS = Solver(threads=1), Solver(), Solver(busy=True)
_VORTEX = {"points": 48, "observable": "vorticity", "value": 80}

CASES = [
    _burgers("burgers-3", "burgers", -3, 512, *_rivals(77)),
    _burgers(PLOTTED, "burgers", -10, 512, *_rivals(129), *_rivals(6267, order=2)),
    _burgers("burgers-20", "strong", -20, 512, *_rivals(106)),
    _burgers("burgers-50", "strong", -50, 1024, *_rivals(243)),
    _burgers("burgers-100", "strong", -100, 2048, *_rivals(353)),
    _burgers("viscosity-0.1", "strong", -20, 2048, *_rivals(353), viscosity=0.1),
    *(_burgers(f"points-{n}", "scaling", -10, n) for n in (1024, 2048, 4096)),
    Case("sweep-512", "sweep", "burgers", {"value": -10, "points": 512, "steps": 512}, 25.272441),
    _burgers("sweep-16384", "sweep", -10, 2048, Solver("NumPy", 2, 16384), steps=16384),
    *(Case(f"navier-stokes-{n}", "2d", "navier_stokes", {"points": n}) for n in (64, 128)),
    Case("vorticity-80", "2d", "navier_stokes", _VORTEX),
    Case("mhd", "2d", "mhd", {"points": 48, "value": 2}),
    _box("3d-strain-16", 16, "strain", -15, 6215.319, 16),
    _box("3d-strain-32", 32, "strain", -15, 6130.702, 24),
    _box("3d-vorticity-32", 32, "vorticity", 40, 10602.05, 24),
    # This action is extrapolated from `baseline_3d` with 48 and 72 steps.
    _box("3d-strain-64", 64, "strain", -15, 6129.586, 24),
    # The energy of Phi4().stationary(2).
    Case("phi4", "events", "phi4", {}, 0.78037384),
    Case("planar", "events", "planar", {}, 4.610382),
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
    Case("threads-1d", "threads", "burgers", {"value": -10, "points": 512}, 25.272441, _THREADS),
    Case("threads-2d", "threads", "navier_stokes", {"points": 128}, None, _THREADS),
]
