"""From a user's model to its `Dynamics`, with every function checked."""

from itertools import chain

import torch
from torch import Tensor

from .._inputs import TensorLike, real_tensor
from .._model import Model, Spectrum
from .covariance import Covariance, DenseCovariance, DiagonalCovariance, SpectralCovariance
from .hamiltonian import AdditiveDiffusion, Diffusion, Dynamics, Time
from .space import Space
from .user.calling import finding_modules
from .user.function import UserFunction


def state_device(model: Model, state: TensorLike) -> torch.device:
    """Returns the device of a tensor. Lists and arrays go to where the model is."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a ti.Model, not {type(model).__name__}. Wrap a network or a function "
            "as ti.Model(drift, covariance)."
        )
    if isinstance(state, Tensor):
        return state.device
    # The covariance is left out: given as a number, it is always on the CPU.
    buffers = (tensor for name, tensor in model.named_buffers() if name != "covariance")
    devices = chain((t.device for t in chain(model.parameters(), buffers)), [torch.empty(0).device])
    return next((device for device in devices if device.type != "meta"), torch.device("cpu"))


def build_dynamics(
    model: Model, state: TensorLike, span: tuple[float, float] = (0.0, 0.0)
) -> tuple[Dynamics, Tensor]:
    """Returns the first two results of `examine`, with the state cut from its graph."""
    with torch.inference_mode(False):
        dynamics, flat, _ = examine(model, state, span)
        return dynamics, flat.detach()


def examine(
    model: Model, state: TensorLike, span: tuple[float, float]
) -> tuple[Dynamics, Tensor, list[UserFunction]]:
    """Returns the dynamics, checked at `state`, that state as a flat vector, and the functions.

    Args:
        span: The first and the last time of the path on the user's clock.
    """
    state = real_tensor(state, "The start", state_device(model, state))
    space = Space(tuple(state.shape), state.device, state.dtype, model.grid)
    flat, n = space.flat_state(state, "The start").clone(), space.size
    times = span if model.time_dependent else None
    drift = UserFunction(model, "drift", space, flat.detach(), space.shape, (n,), times)
    if isinstance(model.covariance, Tensor | Spectrum):
        constant = constant_covariance(model.covariance, space)
        additive = AdditiveDiffusion(
            space, drift.rounding, not times, drift.at, lambda *_: constant
        )
        return additive, flat, [drift]
    matrices = UserFunction(
        model.covariance, "covariance", space, flat.detach(), (n, n), (n, n), times
    )

    def covariance(t: Time, x: Tensor) -> Covariance:
        return DenseCovariance(matrices.at(t, x) / space.cell_volume, matrices.rounding)

    covariance(span[0] - span[1], flat.detach()).check()
    rounding = max(drift.rounding, matrices.rounding)
    return Diffusion(space, rounding, not times, drift.at, covariance), flat, [drift, matrices]


def constant_covariance(given: Tensor | Spectrum, space: Space) -> Covariance:
    """Returns a checked covariance in flat coordinates."""
    covariance: Covariance
    if isinstance(given, Spectrum):
        covariance = _spectral_covariance(given, space)
    else:
        values, n = given.to(space.device, torch.float64) / space.cell_volume, space.size
        if values.numel() == 1 or values.shape in (space.shape, (n,)):
            covariance = DiagonalCovariance(values.flatten().expand(n))
        elif values.shape == (n, n):
            rounding = torch.finfo(given.dtype).eps
            DenseCovariance(values, rounding).check()
            return DenseCovariance((values + values.mT) / 2, rounding)
        else:
            raise ValueError(
                f"The covariance has shape {tuple(values.shape)}, but the state has shape "
                f"{space.shape}. Pass a number, a diagonal in the state's shape, or a ({n}, {n}) "
                "matrix."
            )
    covariance.check()
    return covariance


def _spectral_covariance(spectrum: Spectrum, space: Space) -> Covariance:
    if space.grid is None:
        raise ValueError("A Spectrum needs wavenumbers: pass grid=Grid(points, length).")
    points = space.grid.points
    squares = [k**2 for k in space.grid.wavenumbers(space.device)]
    abs_k = sum(squares[1:], squares[0]).sqrt()
    symbol = torch.as_tensor(_evaluate(spectrum, abs_k), device=space.device)
    channels, modes = space.size // torch.Size(points).numel(), tuple(abs_k.shape)
    if symbol.shape == (channels, channels, *modes):
        symbol = symbol.to(torch.promote_types(symbol.dtype, torch.float64)).flatten(2)
    elif not symbol.is_complex() and symbol.shape in ((), modes, (channels, *modes)):
        symbol = symbol.double().expand(channels, *modes).flatten(1)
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
