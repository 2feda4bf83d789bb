"""From a user's model to its `Dynamics`, with every function checked."""

import math
from itertools import chain

import torch
from torch import Tensor

from .._hamiltonian import Hamiltonian
from .._inputs import TensorLike, require_float64, state_tensor
from .._model import Amplitude, Model, Spectrum
from .amplitude import StratonovichDiffusion, UserAmplitude
from .covariance import Covariance, DenseCovariance, DiagonalCovariance, SpectralCovariance
from .hamiltonian import AdditiveDiffusion, Diffusion, Dynamics, Time
from .jumps import examine_hamiltonian
from .space import Space
from .user.calling import finding_modules
from .user.function import Span, UserFunction
from .user.unread import ValuesRead


def state_device(model: Model, state: TensorLike) -> torch.device:
    """Returns the device of a tensor. Lists and arrays go to where the model is."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a ti.Model, not {type(model).__name__}. Wrap a network or a function "
            "as ti.Model(drift, covariance)."
        )
    if isinstance(state, Tensor):
        require_float64(state.device)
        return state.device
    # The covariance is left out: given as a number, it is always on the CPU.
    buffers = (tensor for name, tensor in model.named_buffers() if name != "covariance")
    devices = chain((t.device for t in chain(model.parameters(), buffers)), [torch.empty(0).device])
    return next((device for device in devices if device.type != "meta"), torch.device("cpu"))


def build_dynamics(
    model: Model, state: TensorLike, span: Span = (0.0, 0.0)
) -> tuple[Dynamics, Tensor]:
    """Returns the first two results of `examine`, with the state cut from its graph."""
    with torch.inference_mode(False):
        dynamics, flat, _ = examine(model, state, span)
        return dynamics, flat.detach()


def examine(
    model: Model, state: TensorLike, span: Span
) -> tuple[Dynamics, Tensor, list[UserFunction]]:
    """Returns the dynamics, checked at `state`, that state as a flat vector, and the functions.

    Args:
        span: The first and the last time of the path on the user's clock.
    """
    state = state_tensor(state, "The start", state_device(model, state))
    shape, dtype = tuple(state.shape), state.real.dtype
    space = Space(shape, state.device, dtype, model.grid, state.is_complex())
    flat = space.flat_state(state, "The start").clone()
    if isinstance(model, Hamiltonian):
        dynamics, functions = examine_hamiltonian(model, space, flat.detach())
        return dynamics, flat, functions
    try:
        found = _diffusion(model, space, flat.detach(), span if model.time_dependent else None)
    except ValuesRead:
        # A model from torchsde shows only now that it needs the time.
        found = None
    dynamics, functions = found or _diffusion(model, space, flat.detach(), span)
    return dynamics, flat, functions


def _diffusion(
    model: Model, space: Space, x: Tensor, span: Span | None
) -> tuple[Dynamics, list[UserFunction]]:
    """Returns the dynamics and its functions, which take the time if there is a `span`."""
    given, begins = model.covariance, span[0] - span[1] if span else 0.0
    drift = UserFunction(model, "drift", space, x, space.shape, (space.size,), span)

    def additive(constant: Covariance, rounding: float) -> Dynamics:
        return AdditiveDiffusion(space, rounding, not span, drift.at, lambda *_: constant)

    if isinstance(given, Tensor | Spectrum):
        return additive(constant_covariance(given, space), drift.rounding), [drift]
    if isinstance(given, Amplitude):
        sigma = UserAmplitude(given.function, "diffusion", space, x, space.shape, drift.out, span)
        rounding = max(drift.rounding, sigma.rounding)
        if sigma.is_constant():
            return additive(sigma.covariance(begins, x), rounding), [drift, sigma]
        parts = space, rounding, not span, drift.at, sigma.covariance
        varying = StratonovichDiffusion(*parts, sigma) if given.stratonovich else Diffusion(*parts)
        return varying, [drift, sigma]
    square = (math.prod(space.shape),) * 2
    matrices = UserFunction(given, "covariance", space, x, square, square, span)

    def covariance(t: Time, x: Tensor) -> Covariance:
        values = _for_both_parts(matrices.at(t, x) / space.cell_volume, space)
        return DenseCovariance(values, matrices.rounding)

    covariance(begins, x).check()
    rounding = max(drift.rounding, matrices.rounding)
    return Diffusion(space, rounding, not span, drift.at, covariance), [drift, matrices]


def constant_covariance(given: Tensor | Spectrum, space: Space) -> Covariance:
    """Returns a checked covariance in flat coordinates."""
    covariance: Covariance
    if isinstance(given, Spectrum):
        covariance = _spectral_covariance(given, space)
    else:
        values = given.to(space.device, torch.float64) / space.cell_volume
        n = math.prod(space.shape)
        if values.numel() == 1 or values.shape in (space.shape, (n,)):
            covariance = DiagonalCovariance(values.flatten().expand(space.size // n, n).flatten())
        elif values.shape == (n, n):
            rounding = torch.finfo(given.dtype).eps
            DenseCovariance(values, rounding).check()
            return DenseCovariance(_for_both_parts((values + values.mT) / 2, space), rounding)
        else:
            raise ValueError(
                f"The covariance has shape {tuple(values.shape)}, but the state has shape "
                f"{space.shape}. Pass a number, a diagonal in the state's shape, or a ({n}, {n}) "
                "matrix."
            )
    covariance.check()
    return covariance


def _for_both_parts(matrices: Tensor, space: Space) -> Tensor:
    """Repeats matrices `(..., m, m)` along the diagonal, if the states are complex."""
    if not space.complex:
        return matrices
    zeros = torch.zeros_like(matrices)
    return torch.cat([torch.cat([matrices, zeros], -1), torch.cat([zeros, matrices], -1)], -2)


def _spectral_covariance(spectrum: Spectrum, space: Space) -> Covariance:
    if space.grid is None:
        raise ValueError("A Spectrum needs wavenumbers: pass grid=Grid(points, length).")
    points = space.grid.points
    squares = [k**2 for k in space.grid.wavenumbers(space.device)]
    abs_k = sum(squares[1:], squares[0]).sqrt()
    symbol = torch.as_tensor(_evaluate(spectrum, abs_k), device=space.device)
    channels, modes = math.prod(space.shape) // math.prod(points), tuple(abs_k.shape)
    if symbol.shape == (channels, channels, *modes):
        symbol = symbol.to(torch.promote_types(symbol.dtype, torch.float64)).flatten(2)
        symbol = _for_both_parts(symbol.permute(2, 0, 1), space).permute(1, 2, 0)
    elif not symbol.is_complex() and symbol.shape in ((), modes, (channels, *modes)):
        symbol = symbol.double().expand(channels, *modes).flatten(1).repeat(1 + space.complex, 1)
    else:
        raise ValueError(
            f"A Spectrum's function must give real values in the shape of |k|, {modes}, but gave "
            f"{symbol.dtype} of shape {tuple(symbol.shape)}. One leading axis of length {channels} "
            "gives each channel its own spectrum, and two such axes couple the channels."
        )
    return SpectralCovariance(symbol / space.cell_volume, points)


def _evaluate(spectrum: Spectrum, abs_k: Tensor) -> Tensor:
    """Calls the spectrum in evaluation mode, and in float32 if it is a network that needs that."""
    with finding_modules(spectrum):
        try:
            return spectrum.forward(abs_k.clone())
        except RuntimeError as error:
            if "dtype" not in str(error):
                raise
        return spectrum.forward(abs_k.float())
