"""The discrete equations of `Marching`: gradients, the path at the Gauss points, and local errors.

All three are gathered during the backward march, so that no whole path is kept at every step.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._discretisation.interpolation import stencils
from ..._linalg.real import as_dtype_of, as_real
from ..._record import Record
from .equations import Equations, Evaluation
from .march import Keep, March, Segment
from .steps import SHARES, Steps, by_interval

# The path is interpolated between the ends of the steps by polynomials of this degree.
_DEGREE = 5
# Above this size of a state, each mode of those paths is kept in single precision. That is far
# below the error of the interpolation, and the action does not depend on it.
_LARGE_BYTES = 2**21
# Simpson's rule on both halves of a unit step, less that on the whole, at its quarter points.
_HALVING = -1 / 12, 1 / 3, -1 / 2, 1 / 3, -1 / 12


@dataclass
class LocalErrors(Record):
    """What changes when a step is replaced by two of half its length.

    Attributes:
        moves: `(adjoints, steps)` the change of the state, paired with each adjoint.
        costs: The change of the step's action.
        sizes: The squared change of the state.
        edges: `(adjoints, edges, forced)` the adjoints at the ends of the intervals.
    """

    moves: Tensor
    costs: Tensor
    sizes: Tensor
    edges: Tensor


@dataclass(kw_only=True)
class Marched(Evaluation):
    """An evaluation at the Gauss points of the intervals between `edges`."""

    edges: Tensor
    errors: LocalErrors | None = None


class RungeKutta(Equations):
    """The equations on some `steps`.

    Attributes:
        late_times: The last Gauss point of each interval.
        unstable: The step at which the last march that blew up began to do so.
    """

    def __init__(self, steps: Steps) -> None:
        super().__init__(steps.term.modes, steps.mesh.times.flatten())
        self.steps, self.mesh, self.unstable = steps, steps.mesh, 0
        self.late_times = self.mesh.times[:, -1].contiguous()
        first, last = self.mesh.edges[:1], self.mesh.edges[-1:]
        self._nodes = torch.cat([first, self.times, last])
        self._stencils = stencils(torch.cat([steps.t[:, 0], last]), self._nodes, _DEGREE)

    def weigh(self, at: Evaluation, p: Tensor) -> Tensor:
        return self.modes.apply_along(self.times, at.y[1:-1], by_interval(self.steps.mass, p))

    def evaluate(
        self,
        unknown: Tensor,
        end: Tensor | None = None,
        estimate: bool = False,
        translate: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> Marched | None:
        """Marches forward and backward.

        Args:
            estimate: Whether to measure the local errors too.
            translate: Maps the modes of the last state and of ∇O to the factors of a translation.
                The result is then that of the translated unknown.
        """
        modes, steps, (p, noise) = self.modes, self.steps, self.split(unknown[None])
        march = March(steps, self.first_state(noise), p)
        if not march.last.isfinite().all():
            self.unstable = march.last_sound_step()
            return None
        value, last = self._observe(march.last)
        if translate:
            factors = translate(march.last[0], last[0])
            value, last = self._observe(factors * march.last)
            last = factors.conj() * last
        energy = (
            modes.dot(p, modes.apply(by_interval(steps.mass, p))).sum() + noise.square().sum()
        ) / 2
        paths = self._empty_paths()
        errors = self._no_errors() if estimate else None
        last = last if end is None else modes.basis.to_modes(end[None], True)
        for segment, adjoints in march.backward(last):
            rows = torch.cat([torch.stack(segment.states), *adjoints], 1).transpose(0, 1)
            segment.states.clear()
            adjoints.clear()
            self._interpolate(segment.span, rows, paths)
            excess = torch.cat(segment.excess).view(-1, len(SHARES)) * steps.shares[segment.span]
            energy += excess.sum()
            if errors:
                self._measure(errors, segment.span, rows, excess.sum(1), p)
            del rows
        responses = self._responses(march, clean=True)[:, 0]
        if translate:
            forced, (momenta, rest) = modes.forced(factors), self.split(responses)
            p, momenta = forced * p, forced * momenta
            for rows in p[0], momenta[0]:
                modes.without_rounding(rows)
            unknown, responses = self.join(p, noise)[0], self.join(momenta, rest)
            paths *= factors
            if errors:
                errors.edges *= forced
        fields = unknown, responses, value[0], self._nodes, paths[0], paths[1:], float(energy)
        vars(self).pop("_halved", None)
        steps.release()
        return Marched(*fields, edges=self.mesh.edges, errors=errors)

    def batch_responses(self, unknowns: Tensor) -> Tensor:
        """Returns the responses alone, as `(adjoints, batch, unknown)`."""
        p, noise = self.split(unknowns)
        march = March(self.steps, self.first_state(noise), p)
        for _ in march.backward(self._observe(march.last)[1]):
            pass
        return self._responses(march, clean=False)

    def _observe(self, last: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the observable and the modes of its gradient, from those of the last states."""
        value, slope = self.problem.end.observe(self.modes.states(last))
        return value, self.modes.basis.to_modes(slope, True)

    def _responses(self, march: March, clean: bool) -> Tensor:
        loads = as_dtype_of(march.loads, march.last).flatten(0, 1)
        forced = by_interval(torch.linalg.inv_ex(self.steps.mass).inverse, loads)
        if clean:
            self.modes.without_rounding(forced[0])
        rows = self.responses(forced, march.adjoints.flatten(0, 1))
        return rows.view(*march.adjoints.shape[:2], -1)

    def _empty_paths(self) -> Tensor:
        zero, count = self.modes.zero, 1 + len(self.modes.sources)
        large = zero.nbytes > _LARGE_BYTES
        return zero.new_zeros(
            count, len(self._nodes), len(zero), dtype=torch.complex64 if large else None
        )

    def _interpolate(self, span: slice, rows: Tensor, paths: Tensor) -> None:
        """Adds the share of a segment's `rows` to the `paths` at the nodes of the result."""
        places, weights = self._stencils
        places = places - span.start
        # The node that two segments share counts for the earlier.
        own = (places >= (span.start > 0)) & (places < rows.shape[1])
        matrix = weights.new_zeros(len(weights), rows.shape[1])
        matrix.scatter_add_(1, places * own, weights * own)
        for path, values in zip(as_real(paths), as_real(rows), strict=True):
            path.addmm_(matrix.to(path.dtype), values.to(path.dtype))

    @cached_property
    def _halved(self) -> Steps:
        return Steps(self.steps.term, self.mesh.edges, [2 * count for count in self.steps.counts])

    def _no_errors(self) -> LocalErrors:
        # Small tensors that were made between large ones would keep the heap from shrinking.
        count, h = len(self.modes.sources), self.steps.h
        edges = self.modes.zero.new_zeros(count, len(self.mesh.edges), len(self.modes.index))
        return LocalErrors(
            h.new_zeros(count, len(h)), torch.zeros_like(h), torch.zeros_like(h), edges
        )

    def _measure(
        self, errors: LocalErrors, span: slice, rows: Tensor, excess: Tensor, p: Tensor
    ) -> None:
        """Repeats the steps of a segment in halves, as many at a time as fit in a call."""
        modes, steps, chunk = self.modes, self.steps, self.problem.space.chunk
        t, samples = steps.sampling(4)
        inside = slice(bisect_left(steps.firsts, span.start), bisect_right(steps.firsts, span.stop))
        nodes = [first - span.start for first in steps.firsts[inside]]
        errors.edges[:, inside] = modes.forced(rows[1:])[:, nodes]
        for low in range(0, len(excess), chunk):
            own = slice(low, min(low + chunk, len(excess)))
            part = slice(span.start + own.start, span.start + own.stop)
            momenta = steps.sampled(samples, part, p)[:, :, 0].transpose(0, 1).contiguous()
            forcing, h = modes.apply(momenta), steps.h[part]
            inputs = list(zip(t[part].T.contiguous(), momenta, forcing, strict=True))
            halves, weights = (
                Segment(steps.term.taped(len(h)), Keep.NOTHING, part, [rows[0, own]]),
                self._halved.weights_of(range(2 * part.start, 2 * part.stop, 2)),
            )
            halves.advance(weights, inputs[:3])
            halves.advance(weights, inputs[2:])
            densities = h.new_tensor(_HALVING) @ modes.dot(momenta, forcing)
            densities += h.new_tensor(2 * SHARES) @ torch.stack(halves.excess)
            change, later = halves.states[-1] - rows[0, 1:][own], rows[1:, 1:][:, own]
            errors.moves[:, part] = (as_real(later) * as_real(modes.basis.weights * change)).sum(-1)
            errors.costs[part] = h * densities / 2 - excess[own]
            errors.sizes[part] = modes.basis.from_modes(change).square().sum(-1)
