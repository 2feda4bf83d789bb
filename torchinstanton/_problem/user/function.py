"""Finding out how to call a user's function, and refusing one that would give a wrong answer."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..autodiff import gradient
from ..hamiltonian import Time
from ..space import Space
from . import refusals
from .calling import Call, Repair, finding_modules
from .derivatives import (
    differentiable_twice,
    gradient_and_rounding,
    misses_a_dependence,
    with_differenced_curvature,
)

# What code raises when its input has a shape or dtype that it was not written for.
_MISFITS = (RuntimeError, ValueError, TypeError, IndexError, AssertionError)
_OUR_CHOICE = re.compile(r"dtype|[Dd]ouble|requires?.grad")


class UserFunction:
    """A user's drift, observable, cost or covariance, as a function of flat states `(..., n)`.

    Args:
        start: `(n,)` the state around which the function is examined.
        shape: The shape that the function must give for one state.
        out: That shape in flat coordinates.
        span: The first and the last time on the user's clock, if it is a function of (t, x).

    Attributes:
        rounding: The relative error of the precision it computes in.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        space: Space,
        start: Tensor,
        shape: tuple[int, ...] = (),
        out: tuple[int, ...] = (),
        span: tuple[float, float] | None = None,
    ) -> None:
        self.name, self.space, self.start, self.shape, self.out = name, space, start, shape, out
        # A function of one state could mistake a batch for an axis of the same length.
        self.batch = next(size for size in count(3) if size not in (*space.shape, space.size))
        self.rounding = torch.finfo(torch.float64).eps
        self._end_time, self._trial_times = (span[1] if span else None), None
        if span:
            self._trial_times = torch.linspace(*span, self.batch, out=start.new_empty(0))
        # Warnings about trial calls would only mislead. Those that matter come again later.
        with warnings.catch_warnings(action="ignore"):
            with finding_modules(function) as modules, torch.no_grad():
                call, probes, values = self._find_layout(function, modules)
            self._call, self._twice = self._find_graph(call, probes, values)

    def __call__(self, x: Tensor) -> Tensor:
        return self.at(0.0, x)

    def at(self, t: Time, x: Tensor) -> Tensor:
        """Returns the values, shaped `(..., *out)`. They carry a graph only in grad mode."""
        rows, times = x if x.ndim == 2 else x.reshape(-1, x.shape[-1]), self._times(t, x)
        if self._twice or not (rows.requires_grad and torch.is_grad_enabled()):
            values = self._call(rows, times)
        else:
            values = with_differenced_curvature(partial(self._call, t=times), rows, self.rounding)
        return values if x.ndim == 2 else values.reshape((*x.shape[:-1], *self.out))

    def _times(self, t: Time, x: Tensor) -> Tensor | None:
        """Returns one time on the user's clock for each state, if the function takes any."""
        if self._end_time is None:
            return None
        return (x.new_full(x.shape[:-1], self._end_time) + t).flatten()

    def check_rows(self, t: Tensor, rows: Tensor) -> None:
        """Repeats the test for mixed rows, on states that a solve has visited."""
        middle = len(rows) // 2
        values, alone = self.at(t, rows), self.at(t[middle], rows[middle].expand_as(rows))
        if (alone - values[middle]).abs().max() > self.rounding**0.5 * values.abs().max():
            raise refusals.mixed_rows(self.name, "on the path that was found")

    def check_graph(self, t: Time, rows: Tensor, directions: Tensor, weights: Tensor) -> None:
        """Repeats the test of the gradient, on states that a solve has visited."""
        call = partial(self._call, t=self._times(t, rows))
        with torch.enable_grad():
            x = rows.clone().requires_grad_()
            values = call(x)
        if self._misses(call, x, values, weights, gradient(values, x, weights), directions):
            raise refusals.cut_graph(self.name, "on the path that was found")

    def _find_layout(
        self, function: Callable[..., Any], modules: list[nn.Module]
    ) -> tuple[Call, Tensor, Tensor]:
        """The first way of calling that works, with states near the start and the values there."""
        at_start, t, same = self.start.expand(self.batch, -1), self._trial_times, [1] * self.batch
        errors: list[Exception] = []
        for call in self._layouts(function, modules):
            try:
                returned = call.raw(at_start, t)
            except _MISFITS as error:
                errors.append(error)
                continue
            returned = returned[0] if call.batching == "loop" else returned
            refusals.require_real_tensor(self.name, returned)
            if not self._fits(returned.shape, call):
                errors.append(
                    refusals.wrong_shape(self.name, returned, call, self.batch, self.shape)
                )
                continue
            if not returned.isfinite().all():
                raise ValueError(
                    f"The {self.name} is NaN or infinite at the start. Check its parameters, and "
                    "look for a division by zero, or a root or logarithm of a negative number."
                )
            self.rounding = max(torch.finfo(call.dtype).eps, torch.finfo(returned.dtype).eps)
            probes, values = self._probe(call)
            if not self._same(call(probes, t), values):
                raise ValueError(
                    f"The {self.name} gives different values for the same input, so it is random "
                    "or keeps a state. Make it deterministic: noise belongs in the covariance."
                )
            one_time = None if t is None else t[same]
            if call.batching == "loop" or self._same(call(probes[same], one_time), values[1:2]):
                return call, probes, values
            errors.append(refusals.mixed_rows(self.name, "and it fails on a single state"))
        refusals.require_arguments(self.name, function, t is not None)
        raise next((error for error in errors if not _OUR_CHOICE.search(str(error))), errors[0])

    def _layouts(self, function: Callable[..., Any], modules: list[nn.Module]) -> Iterator[Call]:
        shape = self.space.shape
        layouts: list[tuple[tuple[int, ...], Literal["batch", "loop"]]] = [(shape, "batch")]
        if not shape:
            layouts.append(((1,), "batch"))
        for taken, batching in [*layouts, (shape, "loop"), ((1, *shape), "loop")]:
            for dtype in _dtypes(modules):
                for repair in Repair.NONE, Repair.RECONNECT:
                    yield Call(function, modules, taken, dtype, batching, self.out, repair)

    def _probe(self, call: Call) -> tuple[Tensor, Tensor]:
        """The start, and states around it that are as far away as the function's domain allows."""
        offsets = self.space.random(self.batch, self.space.size, seed=1) / 2
        offsets[0], offsets[1] = 0, offsets[1].abs() / 4
        size = max(float(self.start.abs().max()), 1.0)
        for shrink in 1, 1e-2, 1e-4, 1e-6:
            probes = self.start + shrink * size * offsets
            try:
                values = call(probes, self._trial_times)
            except Exception:  # The user may guard a domain that the path never leaves.
                continue
            if values[1].isfinite().all():
                return probes, values
        probes = self.start.repeat(self.batch, 1)
        return probes, call(probes, self._trial_times)

    def _find_graph(self, first: Call, probes: Tensor, expected: Tensor) -> tuple[Call, bool]:
        """The fastest call whose gradient is right, and whether it has second derivatives."""
        weights = self.space.random(self.batch, *self.out, seed=2)
        directions = self.space.random(*probes.shape, seed=3) * (probes - self.start).abs().max()
        cause = None
        for call in _variants(first, probes, self._trial_times):
            bound = partial(call, t=self._trial_times)
            try:
                with torch.enable_grad():
                    x = probes.clone().requires_grad_()
                    values = bound(x)
                slopes, rounding = gradient_and_rounding(values, x, weights)
            except _MISFITS as error:
                cause = error
                continue
            self.rounding = max(self.rounding, rounding)
            if self._same(values.detach(), expected) and not self._misses(
                bound, x, values, weights, slopes, directions
            ):
                return call, differentiable_twice(values, x, weights)
        raise refusals.cut_graph(self.name, "near the start") from cause

    def _misses(self, call: Callable[[Tensor], Tensor], *arguments: Tensor) -> bool:
        x, values, weights, slopes, directions = arguments
        try:
            return misses_a_dependence(call, x, values, weights, slopes, directions, self.rounding)
        except Exception:  # A step has left a domain that the user guards.
            return False

    def _same(self, values: Tensor, expected: Tensor) -> bool:
        values, expected = (rows.reshape(len(rows), -1) for rows in (values, expected))
        slack = max(1e-11, 64 * self.rounding) * expected.abs().amax(1, keepdim=True)
        lost = values.isnan() & expected.isfinite()
        return not (((values - expected).abs() > slack) | lost).any()

    def _fits(self, shape: torch.Size, call: Call) -> bool:
        if call.batching == "batch":
            if shape[:1] != (self.batch,):
                return False
            shape = shape[1:]
        return _squeezed(shape) in (_squeezed(self.shape), _squeezed(self.out))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _dtypes(modules: list[nn.Module]) -> Iterator[torch.dtype]:
    yield torch.float64
    yield torch.float32
    used = {tensor.dtype for module in modules for tensor in module.parameters(recurse=False)}
    yield from used & {torch.float16, torch.bfloat16}


def _variants(call: Call, probes: Tensor, t: Tensor | None) -> Iterator[Call]:
    repairs = list(Repair)[call.repair :]
    with suppress(*_MISFITS):
        # A term that is cut off may be too small near the start for differences to show it.
        if not call.repair and call.detaches(probes, t):
            repairs = [*repairs[1:], Repair.NONE]
    for repair in repairs:
        if call.batching == "loop":
            yield replace(call, repair=repair, batching="vmap")
        yield replace(call, repair=repair)
