"""Finding out how to call a user's function, and refusing one that would give a wrong answer."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor, nn

from ..._deadline import check_deadline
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
from .unread import ValuesRead, unreadable

Span: TypeAlias = tuple[float, float]

# What code raises when its input has a shape or dtype that it was not written for.
_MISFITS = (RuntimeError, ValueError, TypeError, IndexError, AssertionError)
_OUR_CHOICE = re.compile(r"dtype|[Dd]ouble|requires?.grad")
_OUR_CHOICE_OF_TIMES = re.compile(r"one element|more than one value|to Scalar|size of tensor")
# A drive often vanishes at round shares of the duration. It is unlikely to at this one.
_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_TRIAL_TIMES = 61


class UserFunction:
    """A user's drift, observable, cost or covariance, as a function of flat states `(..., n)`.

    Args:
        start: `(n,)` the state around which the function is examined.
        shape: The shape that the function must give for one state.
        out: That shape in flat coordinates. If it holds twice as many numbers, the values may be
            complex.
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
        span: Span | None = None,
    ) -> None:
        self.name, self.space, self.start, self.shape, self.out = name, space, start, shape, out
        # A function of one state could mistake a batch for an axis of the same length.
        # A state that fills a call on its own is tried with as few rows as can show any mixing.
        fewest = 3 if space.chunk > 1 else 2
        self.batch = next(size for size in count(fewest) if size not in (*space.shape, space.size))
        self.rounding = torch.finfo(torch.float64).eps
        self._span, self._trial_times = span, None
        if span:
            self._trial_times = start.new_full((self.batch,), _between(span, _GOLDEN))
        # Warnings about trial calls would only mislead. Those that matter come again later.
        with warnings.catch_warnings(action="ignore"):
            with finding_modules(function) as modules, torch.no_grad():
                call, probes, values = self._find_layout(function, modules)
            self._call, self._twice = self._find_graph(call, probes, values)

    def __call__(self, x: Tensor) -> Tensor:
        return self.at(0.0, x)

    def at(self, t: Time, x: Tensor) -> Tensor:
        """Returns the values, shaped `(..., *out)`. They carry a graph only in grad mode."""
        check_deadline()
        rows, times = x if x.ndim == 2 else x.reshape(-1, x.shape[-1]), self._times(t, x)
        if self._twice or not (rows.requires_grad and torch.is_grad_enabled()):
            values = self._call(rows, times)
        else:
            values = with_differenced_curvature(partial(self._call, t=times), rows, self.rounding)
        return values if x.ndim == 2 else values.reshape((*x.shape[:-1], *self.out))

    def _times(self, t: Time, x: Tensor) -> Tensor | None:
        """Returns one time on the user's clock for each state, if the function takes any."""
        if self._span is None:
            return None
        return (x.new_full(x.shape[:-1], self._span[1]) + t).detach().flatten()

    def is_constant(self) -> bool:
        """Returns whether the function never reads the values of its arguments."""
        call = self._call

        def blind(*arguments: Tensor) -> Any:
            return call.function(*(unreadable(value.shape, value) for value in arguments))

        batching = "loop" if call.batching == "vmap" else call.batching
        trial = replace(call, function=blind, batching=batching, by_time=batching == "batch")
        rows, t = self.start.expand(self.batch, -1), self._trial_times
        try:
            return self._same(trial(rows, t).detach(), call(rows, t).detach())
        except (ValuesRead, *_MISFITS):
            return False

    def check_rows(self, t: Tensor, rows: Tensor) -> None:
        """Repeats the test for mixed rows, on states that a solve has visited."""
        call, times, middle = self._call, self._times(t, rows), len(rows) // 2
        values = call(rows, times)
        if times is None:
            misfit = call(rows[middle].expand_as(rows)) - values[middle]
        else:
            misfit = _one_by_one(call, rows, times) - values
        if misfit.abs().max() > self.rounding**0.5 * values.abs().max():
            raise refusals.mixed_rows(self.name, "on the path that was found")

    def check_graph(self, t: Time, rows: Tensor, directions: Tensor, weights: Tensor) -> None:
        """Repeats the test of the gradient, on states that a solve has visited.

        Random weights take the place of those that do not have the shape of the values. So they do
        in a row that is all zero, since a cut graph may be the very reason that it is.
        """
        random = self.space.random(len(rows), *self.out)
        if weights.shape == random.shape:
            silent = ~weights.reshape(len(rows), -1).any(1)
            random = torch.where(silent.view(-1, *[1] * len(self.out)), random, weights)
        weights = random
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
            refusals.require_numbers(self.name, returned, self._complex_values(), self.space)
            shape = self._shape_for_one_state(returned, call)
            if shape is None or not self._fits(shape):
                errors.append(
                    refusals.wrong_shape(self.name, returned, call, self.batch, self.shape)
                )
                continue
            if not returned.isfinite().all():
                raise refusals.not_finite(self.name, self._span)
            call = replace(call, out=self.out, complex_values=self._complex_values())
            self.rounding = max(torch.finfo(call.dtype).eps, torch.finfo(returned.dtype).eps)
            probes, values = self._probe(call)
            if not self._same(call(probes, t), values):
                raise ValueError(
                    f"The {self.name} gives different values for the same input, so it is random "
                    "or keeps a state. Make it deterministic: noise belongs in the covariance."
                )
            try:
                alone = call.batching == "loop" or self._same(call(probes[same], t), values[1:2])
                if alone and self._keeps_times_apart(call):
                    return call, probes, values
                errors.append(refusals.mixed_rows(self.name, "and it fails on a single state"))
            except _MISFITS as error:
                errors.append(error)
        refusals.require_arguments(self.name, function, t is not None)

        def ours(error: Exception) -> list[bool]:
            patterns = [_OUR_CHOICE, *[_OUR_CHOICE_OF_TIMES] * (t is not None)]
            return [bool(pattern.search(str(error))) for pattern in patterns]

        raise min(errors, key=ours)

    def _layouts(self, function: Callable[..., Any], modules: list[nn.Module]) -> Iterator[Call]:
        """Yields the ways in which the function may be written, with batches of states first."""
        shape = self.space.shape
        layouts: list[tuple[tuple[int, ...], Literal["batch", "loop"], bool]] = [
            (taken, "batch", by_time)
            for by_time in ((False, True) if self._span else (False,))
            for taken in ([shape] if shape else [shape, (1,)])
        ]
        layouts += [(shape, "loop", False), ((1, *shape), "loop", False)]
        for taken, batching, by_time in layouts:
            for dtype in _dtypes(modules):
                for repair in Repair.NONE, Repair.RECONNECT:
                    settings = repair, by_time, self.space.complex
                    yield Call(function, modules, taken, dtype, batching, self.out, *settings)

    def _keeps_times_apart(self, call: Call) -> bool:
        """Returns whether each row's value belongs to its own time, throughout the span.

        Code for a scalar t may accept a vector, and then use its first entry, or its sum.
        """
        if self._span is None or call.by_time or call.batching == "loop":
            return True
        total = max(5, min(_MOST_TRIAL_TIMES, self.space.chunk))
        steps = torch.arange(total, dtype=torch.float64, device=self.space.device)
        shares = (steps + _GOLDEN) / total
        t, rows = _between(self._span, shares), self._probe(call)[0][1].expand(total, -1)
        # A drive passes through zero, so its errors count against its size at all times.
        return self._same(_one_by_one(call, rows, t)[None], call(rows, t)[None])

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
                if call.cudnn and "cudnn" in str(error).lower():
                    # Its recurrent layers have no backward in evaluation mode.
                    return self._find_graph(replace(first, cudnn=False), probes, expected)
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

    def _complex_values(self) -> bool:
        return self.space.complex and math.prod(self.out) == 2 * math.prod(self.shape)

    def _shape_for_one_state(self, returned: Tensor, call: Call) -> tuple[int, ...] | None:
        shape = tuple(returned.shape)
        if call.batching == "batch":
            return shape[1:] if shape[:1] == (self.batch,) else None
        return shape[1:] if call.shape != self.space.shape and shape[:1] == (1,) else shape

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Returns whether the value for one state may have this shape."""
        flat = (math.prod(self.shape),) if self._complex_values() else self.out
        return _squeezed(shape) in (_squeezed(self.shape), _squeezed(flat))


def _one_by_one(call: Call, rows: Tensor, t: Tensor) -> Tensor:
    """Returns each row's value from a call of its own. It comes twice, to outlast a `squeeze`."""
    pairs = zip(rows[:, None].expand(-1, 2, -1), t[:, None].expand(-1, 2), strict=True)
    return torch.stack([call(*pair)[0] for pair in pairs])


def _between(span: Span, share: Any) -> Any:
    return span[0] + share * (span[1] - span[0])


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
        repaired = replace(call, repair=repair)
        if call.by_time:
            yield replace(repaired, batching="vmap", by_time=False, shape=(1, *call.shape))
        elif call.batching == "loop":
            yield replace(repaired, batching="vmap")
            if t is not None:
                yield replace(repaired, batching="vmap", by_time=True)
        yield repaired
