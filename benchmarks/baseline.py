"""The rival: sweeps written for the Burgers gradient alone, in NumPy or jitted JAX.

It takes every advantage that an expert has over a general library. The adjoint is derived by hand,
and is exact for the discrete steps. The state is known to be odd, so it is a real sine series. The
time grid is tuned to the problem. Coarser grids supply the start and the history of the
acceleration, and the iteration stops as soon as the action is good to about 1e-7.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = Any  # Of NumPy or of JAX.
# Row i holds the factors of the state and of the slopes so far that make stage i + 1, by step.
Tableau = list[list[Array]]

LENGTH, CUTOFF, WIDTH = 8 * math.pi, 3.1, 0.1
# The path takes this long at unit viscosity.
_HORIZON = 140.0
_COARSEST = {2: 96, 4: 40}
_HISTORY, _DAMPING, _TOL = 20, 0.5, 2e-4
_SHORT, _FAR = 3, 0.05
# Where each stage lies in its step, counted in points of the forcing, and their weights in time.
_STAGES = {2: (0, 1), 4: (0, 1, 1, 2)}
_QUADRATURE = {2: (1 / 2, 1 / 2), 4: (1 / 6, 2 / 3, 1 / 6)}


class Result(NamedTuple):
    action: float
    iterations: int


class _Iterate(NamedTuple):
    """The noise at some times, and the acceleration's differences of iterates and of residuals."""

    times: Array
    noise: Array
    moves: list[Array]
    changes: list[Array]


def _numpy_scan(
    step: Callable[[Array, int], tuple[Array, Array]], carry: Array, steps: Array
) -> tuple[Array, Array]:
    outputs = np.empty(0)
    for row, n in enumerate(steps.tolist()):
        carry, output = step(carry, n)
        if row == 0:
            outputs = np.empty((len(steps), *np.shape(output)))
        outputs[row] = output
    return carry, outputs


def _combine(factors: list[Array], terms: list[Array], n: int) -> Array:
    """The sum of the terms times row `n` of their factors. A factor of None is zero."""
    pairs = [(f, term) for f, term in zip(factors, terms, strict=True) if f is not None]
    total = pairs[0][0][n] * pairs[0][1]
    for factor, term in pairs[1:]:
        total += factor[n] * term
    return total


class BurgersSweeps:
    """The action of `Event(Burgers(points, viscosity=viscosity).gradient(), value)`, from rest.

    Args:
        backend: "numpy" or "jax".
        order: 2 for the exponential Heun scheme, or 4 for Krogstad's exponential Runge-Kutta.
    """

    def __init__(self, backend: str, order: int, points: int = 512, viscosity: float = 0.5) -> None:
        self.order, self.points, self.viscosity = order, points, viscosity
        self.k = np.arange(points // 2 + 1) * (math.tau / LENGTH)
        self.forced = int((self.k <= CUTOFF).sum())
        # With these scales the action is ½∫|noise|²dt, and the observable is kernel·state.
        forced = self.k[: self.forced]
        self.gain = forced * np.exp(-(forced**2) / 4) * points / math.sqrt(2 * LENGTH)
        self.kernel = -2 / points * self.k * np.exp(-((WIDTH * self.k) ** 2) / 2)
        self.xp: Any = np
        self.scan: Any = _numpy_scan
        self.tableau, self.sweep = self._tableau, self._sweep
        if backend == "jax":
            import jax

            jax.config.update("jax_enable_x64", True)
            self.xp, self.scan = jax.numpy, jax.lax.scan
            self.tableau, self.sweep = jax.jit(self._tableau), jax.jit(self._sweep)

    def solve(self, value: float, steps: int) -> Result:
        """Raises ArithmeticError if `steps` are too few for the explicit scheme."""
        # A stronger front needs more steps for the explicit scheme to be stable.
        strength = max(1, abs(value) / self.viscosity / 40)
        ladder, coarsest = [steps], round(_COARSEST[self.order] * strength**0.76)
        while ladder[0] >= 2 * coarsest:
            ladder.insert(0, max(ladder[0] // 4, coarsest))
        iterate, action, total = None, math.nan, 0
        for count in ladder:
            tol = _TOL if count == steps else max(_TOL, 20 / count**2)
            with np.errstate(all="ignore"):
                iterate, action, iterations = self._converge(value, count, tol, iterate)
            total += iterations
        if iterate is None:
            raise ArithmeticError(f"The baseline does not converge with {steps} steps.")
        return Result(action, total)

    def _converge(
        self, value: float, steps: int, tol: float, coarse: _Iterate | None
    ) -> tuple[_Iterate | None, float, int]:
        """Anderson's iteration on the noise, with the multiplier from the linear response."""
        finest = 0.8 / max(abs(value), 1)
        nodes = -finest * np.sinh(
            np.linspace(math.asinh(_HORIZON / self.viscosity / finest), 0, steps + 1)
        )
        h, rule, stages = np.diff(nodes), _QUADRATURE[self.order], _STAGES[self.order]
        stride = stages[-1]
        times = np.interp(np.arange(stride * steps + 1) / stride, np.arange(steps + 1), nodes)
        weights = np.zeros(len(times))
        for offset, share in enumerate(rule):
            weights[offset::stride][:steps] += share * h
        root = np.sqrt(weights)[:, None]
        tableau = self.tableau(h[:, None])

        def carry(rows: Array) -> Array:
            assert coarse is not None
            place = np.interp(times, coarse.times, np.arange(len(coarse.times)))
            left = np.minimum(place.astype(int), len(coarse.times) - 2)
            share = (place - left)[:, None]
            return (root * ((1 - share) * rows[left] + share * rows[left + 1])).ravel()

        w, moves, changes = np.zeros(len(times) * self.forced), [], []
        if coarse is not None:
            w = carry(coarse.noise)
            moves, changes = ([carry(r) for r in past] for past in (coarse.moves, coarse.changes))
        last = None
        for iteration in range(1, 200):
            observed, slopes = self.sweep(tableau, self.gain * w.reshape(len(times), -1) / root)
            slopes, response = np.asarray(slopes)[::-1], np.zeros((len(times), self.forced))
            for stage, offset in enumerate(stages):
                response[offset::stride][:steps] += slopes[:, stage]
            g, miss = (self.gain * response / root).ravel(), value - float(observed)
            multiplier = (miss + g @ w) / (g @ g)
            residual = multiplier * g - w
            if not np.isfinite(residual).all():
                break
            if residual @ residual <= tol**2 * (w @ w):
                plain = [[r.reshape(len(times), -1) / root for r in p] for p in (moves, changes)]
                iterate = _Iterate(times, w.reshape(len(times), -1) / root, *plain)
                return iterate, w @ w / 2 + multiplier * miss, iteration
            if not w.any():
                # A front steepens by itself, so it needs far less than the linear response.
                w = residual / math.sqrt(1 + abs(value))
                continue
            if last is not None:
                moves = [*moves, w - last[0]][-_HISTORY:]
                changes = [*changes, residual - last[1]][-_HISTORY:]
            if residual @ residual > _FAR**2 * (w @ w):
                # Far from the solution, old differences mislead.
                moves, changes = moves[-_SHORT:], changes[-_SHORT:]
            last, step = (w, residual), _DAMPING * residual
            if changes:
                past = np.array(changes)
                gram = past @ past.T
                mix = np.linalg.solve(gram + 1e-8 * np.diag(gram.diagonal()), past @ residual)
                step -= mix @ np.array(moves) + _DAMPING * (mix @ past)
            w = w + step * min(1, 0.3 * math.sqrt((w @ w) / (step @ step)))
        return None, math.nan, iteration

    def _tableau(self, h: Array) -> Tableau:
        z = -self.viscosity * self.k**2 * h
        full, one, two, three = self._phis(z, h)
        if self.order == 2:
            return [[full, one], [full, one - two, two]]
        half, half_one, half_two, _ = self._phis(z / 2, h)
        middle = 2 * two - 4 * three
        return [
            [half, half_one / 2],
            [half, half_one / 2 - half_two, half_two],
            [full, one - 2 * two, None, 2 * two],
            [full, one - 3 * two + 4 * three, middle, middle, 4 * three - two],
        ]

    def _phis(self, z: Array, h: Array) -> tuple[Array, Array, Array, Array]:
        """exp(z), and h times φ₁, φ₂ and φ₃. Those of the mean mode, which is 0, are idle."""
        z = self.xp.minimum(z, -1e-7)
        one = self.xp.expm1(z) / z
        two = (one - 1) / z
        if self.order == 2:
            return 1 + z * one, h * one, h * two, None
        series = 1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720))
        three = self.xp.where(z > -0.01, series, (two - 1 / 2) / z)
        return 1 + z * one, h * one, h * (1 / 2 + z * three), h * three

    def _sweep(self, tableau: Tableau, forcing: Array) -> tuple[Array, Array]:
        """The observable, and its derivative in the forcing of each stage, last step first."""
        xp, stages, advection = self.xp, _STAGES[self.order], -self.k / 2
        rfft, irfft = xp.fft.rfft, xp.fft.irfft
        forcing = xp.pad(forcing, ((0, 0), (0, len(self.k) - self.forced)))
        steps = xp.arange(len(tableau[0][0]))

        def forward(state: Array, n: int) -> tuple[Array, Array]:
            terms, fields = [state], []
            for row, offset in zip(tableau, stages, strict=True):
                u = irfft(1j * state)
                fields.append(u)
                terms.append(advection * rfft(u * u).real + forcing[stages[-1] * n + offset])
                state = _combine(row, terms, n)
            return state, xp.asarray(fields)

        state, fields = self.scan(forward, xp.zeros(len(self.k)), steps)
        # The transposed step: each term collects from the later stages that it went into.
        columns = [[row[j] for row in tableau[max(j - 1, 0) :]] for j in range(len(tableau) + 1)]
        minus_k = -self.k

        def backward(momentum: Array, n: int) -> tuple[Array, Array]:
            later, slopes = [momentum], []
            for stage in reversed(range(len(stages))):
                slope = _combine(columns[stage + 1], later, n)
                slopes.insert(0, slope[: self.forced])
                later.insert(0, rfft(fields[n, stage] * irfft(minus_k * slope)).imag)
            return later[0] + _combine(columns[0], later[1:], n), xp.asarray(slopes)

        return state @ self.kernel, self.scan(backward, xp.asarray(self.kernel), steps[::-1])[1]
