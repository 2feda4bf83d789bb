"""The rival in three dimensions: a marching solver for `NavierStokes3D` alone, in PyTorch.

It works on the dealiased Fourier modes only, and its adjoint is derived by hand. The steps are
those of Lawson's fourth-order scheme, graded toward the end. The unknown is the noise on the forced
modes, and Anderson's method accelerates it. The solve begins on 16 points. It is told the number of
steps, and has neither an error estimate nor a test for a minimum.
"""

import math

import torch
from torch import Tensor

from .baseline import Result

CUTOFF, VOLUME = 4.1, math.tau**3
_COARSEST, _GRADING = 16, 3.0
_DAMPING, _HISTORY, _TOL = 0.6, 12, 5e-4
_AXES, _CYCLE = (1, 2, 3), ((1, 2), (2, 0), (0, 1))


class _Box:
    """Fields on `points`³ points, as their coefficients `(3, modes)` within the two-thirds rule."""

    def __init__(self, points: int, device: str) -> None:
        line = torch.fft.fftfreq(points, 1 / points, dtype=torch.float64, device=device).round()
        k = torch.cartesian_prod(line, line, line[: points // 2 + 1].abs())
        kept = (3 * k.abs() < points).all(1).nonzero()[:, 0]
        # Long waves come first, in an order that is the same on every grid.
        self.index = kept[k[kept].square().sum(1).argsort(stable=True)]
        self.shape, self.square = (points,) * 3, k[self.index].square().sum(1)
        self.k = k[self.index].T.to(torch.complex128)
        self.forced = int((self.square <= CUTOFF**2).sum())
        # The half space leaves out the mirror images of the modes with k_z > 0.
        self.copies = 1.0 + (self.k[2].real > 0).double()

    def field(self, modes: Tensor) -> Tensor:
        n = self.shape[0]
        full = modes.new_zeros(3, n * n * (n // 2 + 1)).index_copy_(1, self.index, modes)
        values: Tensor = torch.fft.irfftn(full.view(3, n, n, -1), self.shape, _AXES, "forward")
        return values

    def modes(self, field: Tensor) -> Tensor:
        values: Tensor = torch.fft.rfftn(field, dim=_AXES, norm="forward")
        return values.flatten(1).index_select(1, self.index)

    def curl(self, modes: Tensor) -> Tensor:
        return 1j * _cross(self.k, modes)

    def solenoidal(self, modes: Tensor) -> Tensor:
        return modes - self.k * ((self.k * modes).sum(0) / self.square.clamp(min=1))

    def advection(self, u: Tensor) -> Tensor:
        return self.solenoidal(self.modes(_cross(self.field(u), self.field(self.curl(u)))))

    def adjoint(self, u: Tensor, p: Tensor) -> Tensor:
        """The transposed derivative of u × ω takes p to ω × p + curl(p × u)."""
        velocity, vorticity, momentum = map(self.field, (u, self.curl(u), p))
        turned = self.curl(self.modes(_cross(momentum, velocity)))
        return self.solenoidal(self.modes(_cross(vorticity, momentum))) + turned


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([(a[i] * b[j]).addcmul_(a[j], b[i], value=-1) for i, j in _CYCLE])


class NavierStokesMarch:
    """The action of `NavierStokes3D(points)` for a "strain" or a "vorticity", in unit time."""

    def __init__(self, points: int, observable: str, device: str = "cpu") -> None:
        self.boxes = [_Box(n, device) for n in sorted({min(points, _COARSEST), points})]
        self.observable = observable

    def solve(self, value: float, steps: int) -> Result:
        box = self.boxes[0]
        square, copies = box.square[: box.forced], box.copies[: box.forced]
        share = torch.linspace(1, 0, steps + 1, dtype=torch.float64, device=square.device)
        widths = -(torch.sinh(_GRADING * share) / math.sinh(_GRADING)).diff()
        # Simpson's rule weights the noise at the ends and the middles of the steps.
        weights = widths.new_zeros(2 * steps + 1)
        for offset, part in enumerate((1 / 6, 2 / 3, 1 / 6)):
            weights[offset::2][:steps] += part * widths
        # With these scales the action is ½|w|².
        gain = (square * torch.exp(-square / 2) / (VOLUME * weights[:, None, None])).sqrt()
        w = gain.new_zeros(len(weights), 3, box.forced, dtype=torch.complex128)
        moves: list[Tensor] = []
        changes: list[Tensor] = []
        iterations = 0
        for box in self.boxes:
            last = None
            while (iterations := iterations + 1) < 200:
                observed, slopes = self._sweep(box, widths.tolist(), gain / copies.sqrt() * w)
                g = gain * copies.sqrt() * slopes
                multiplier = (value - observed + _dot(g, w)) / _dot(g, g)
                residual = multiplier * g - w
                if _dot(residual, residual) <= _TOL**2 * _dot(w, w):
                    break
                if last is not None:
                    moves = [*moves, w - last[0]][-_HISTORY:]
                    changes = [*changes, residual - last[1]][-_HISTORY:]
                last, step = (w, residual) if w.any() else None, _DAMPING * residual
                if changes:
                    past = torch.view_as_real(torch.stack([*changes, residual])).flatten(1)
                    gram = past[:-1] @ past.T
                    mix = torch.linalg.solve(gram[:, :-1], gram[:, -1])
                    for weight, move, change in zip(mix, moves, changes, strict=True):
                        step -= weight * (move + _DAMPING * change)
                w = w + step
            else:
                raise ArithmeticError(f"The baseline does not converge with {steps} steps.")
        return Result(_dot(w, w) / 2 + multiplier * (value - observed), iterations)

    def _sweep(self, box: _Box, widths: list[float], forcing: Tensor) -> tuple[float, Tensor]:
        """The observable, and its gradient in the forcing at each time."""
        forced, u, stages = box.forced, torch.zeros_like(box.k), []

        def rate(state: Tensor, time: int) -> Tensor:
            stages.append(state)
            slope = box.advection(state)
            slope[:, :forced] += forcing[time]
            return slope

        for n, h in enumerate(widths):
            decay = torch.exp(-h / 2 * box.square)
            first, middle = decay * rate(u, 2 * n), decay * u
            second = rate(middle + h / 2 * first, 2 * n + 1)
            third = rate(middle + h / 2 * second, 2 * n + 1)
            fourth = rate(decay * (middle + h * third), 2 * n + 2)
            u = decay * (middle + h / 6 * (first + 2 * (second + third))) + h / 6 * fourth
        axis = torch.zeros_like(box.k)
        axis[2] = 1
        p = box.solenoidal(-1j * box.k[2] * axis if self.observable == "strain" else box.curl(axis))
        observed, slopes = _dot(box.copies * p, u), torch.zeros_like(forcing)

        def pull(weight: Tensor, time: int) -> Tensor:
            slopes[time] += weight[:, :forced]
            return box.adjoint(stages.pop(), weight)

        for n, h in reversed(list(enumerate(widths))):
            decay = torch.exp(-h / 2 * box.square)
            fourth, middle = decay * pull(h / 6 * p, 2 * n + 2), decay * p
            third = pull(h / 3 * middle + h * fourth, 2 * n + 1)
            second = pull(h / 3 * middle + h / 2 * third, 2 * n + 1)
            first = pull(decay * (h / 6 * middle + h / 2 * second), 2 * n)
            p = decay * (middle + second + third + fourth) + first
        return observed, slopes


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten().vdot(b.flatten()).real)
