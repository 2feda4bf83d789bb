"""What the pseudo-spectral models share: wavenumbers, transforms and tables of symbols."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchinstanton import Grid, Model, Spectrum

from ._checks import require_finite

_TABLES: WeakKeyDictionary[Model, dict[Any, list[Tensor]]] = WeakKeyDictionary()


def rfft(field: Tensor, axes: int = 1) -> Tensor:
    """Returns the Fourier coefficients over the last `axes` axes."""
    modes: Tensor = torch.fft.rfftn(field, dim=tuple(range(-axes, 0)))
    return modes


def irfft(modes: Tensor, points: Sequence[int]) -> Tensor:
    """Returns the real field on `points` that has these coefficients."""
    field: Tensor = torch.fft.irfftn(modes, points)
    return field


class Waves:
    """The wavevectors of a grid, shaped to broadcast against the result of `rfft`.

    Attributes:
        k: One component for each axis, for odd derivatives. It is zero at the Nyquist wavenumber,
            where an imaginary coefficient is undefined input for an inverse real transform.
        square: |k|², with that wavenumber.
        inverse_square: 1/|k|², and 0 for the mean.
        kept: Marks the modes that the two-thirds rule keeps.
    """

    def __init__(self, grid: Grid, device: torch.device | None = None) -> None:
        self.grid, self.device = grid, device
        axes = list(zip(grid.wavenumbers(device), grid.points, grid.length, strict=True))
        fractions = [(k.abs() * side / math.tau).round() / n for k, n, side in axes]
        self.k = [k * (f < 1 / 2) for (k, _, _), f in zip(axes, fractions, strict=True)]
        self.square = reduce(torch.add, [k**2 for k, _, _ in axes])
        self.inverse_square = (1 / self.square).nan_to_num(posinf=0)
        self.kept = reduce(torch.maximum, fractions) < 1 / 3

    def at_origin(self, symbol: Tensor | float, width: float) -> Callable[[Tensor], Tensor]:
        """Returns the observable that applies a symbol and a Gaussian filter, and reads index 0."""
        require_finite(width=width)
        filtered = symbol * torch.exp(-(width**2) * self.square / 2)
        kernel, first = irfft(filtered.conj(), self.grid.points).flatten(), -len(self.k)
        return lambda field: field.flatten(first) @ kernel.to(field)


class SpectralModel(Model):
    """A periodic equation whose drift takes fields of any precision and any number of points.

    A subclass lists its Fourier multipliers in `_symbols`, and gets them from `_symbols_for`.
    """

    grid: Grid
    # The axes of a state before those of the grid.
    _channels: tuple[int, ...] = ()

    def __init__(self, covariance: Spectrum | float | list[float], grid: Grid) -> None:
        super().__init__(None, covariance, grid=grid)

    def _symbols(self, waves: Waves) -> dict[str, Tensor]:
        raise NotImplementedError

    def _register_symbols(self) -> None:
        """Makes buffers of the symbols on the model's grid, so that the model has a device."""
        for name, symbol in self._symbols(Waves(self.grid)).items():
            # Complex numbers are kept as pairs, because Module.to(dtype) drops imaginary parts.
            pairs = torch.view_as_real(symbol) if symbol.is_complex() else symbol
            self.register_buffer(name, pairs, persistent=False)

    def _symbols_for(self, x: Tensor) -> list[Tensor]:
        """Returns the symbols for the points, precision and device of a field."""
        points, tables = x.shape[-len(self.grid.points) :], _TABLES.setdefault(self, {})
        if (key := (points, x.dtype, x.device)) not in tables:
            with torch.inference_mode(False), torch.enable_grad():
                symbols = self._symbols(Waves(Grid(points, self.grid.length), x.device)).values()
                # A product of two complex tensors is faster than a mixed one.
                tables[key] = [symbol.to(x.dtype.to_complex()) for symbol in symbols]
        return tables[key]

    def _waves(self) -> Waves:
        """Returns the waves of the model's own grid, on its device."""
        *_, symbol = self.buffers(recurse=False)
        return Waves(self.grid, symbol.device)

    def _linear_action(
        self, observable: Callable[[Tensor], Tensor], value: float, variances: Tensor
    ) -> float:
        """Returns the action of a linear observable, if modes are independent with `variances`."""
        axes = len(self.grid.points)
        rest = variances.new_zeros(1, *variances.shape[:-axes], *self.grid.points)
        kernel = torch.func.grad(lambda x: observable(x).sum())(rest)[0]
        response = irfft(variances * rfft(kernel, axes), self.grid.points)
        return value**2 * self.grid.cell_volume / (2 * float((kernel * response).sum()))
