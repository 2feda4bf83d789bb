"""The stochastic equation: drift, covariance and grid."""

from collections.abc import Callable
from typing import Any, TypeAlias

from torch import Tensor, nn

from ._grid import Grid
from ._inputs import TensorLike, real_tensor
from ._sde import SdeTerm

StateFunction: TypeAlias = Callable[[Tensor], Tensor]
# Configuration files are parsed by this annotation, which has to admit unannotated functions.
UserCode: TypeAlias = nn.Module | Callable[..., Any]


class Spectrum(nn.Module):
    """A covariance that multiplies Fourier coefficients by `function(abs_k)`.

    It may vanish on most modes. The model needs a `Grid`. For a field with channels, the function
    may give `(channels, *abs_k.shape)`, or Hermitian matrices `(channels, channels, *abs_k.shape)`
    that couple the channels.
    """

    def __init__(self, function: UserCode) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError("Spectrum takes a function of |k|, such as lambda k: torch.exp(-k**2).")
        self.function = function

    def forward(self, abs_k: Tensor) -> Tensor:
        values: Tensor = self.function(abs_k)
        return values


class Amplitude(nn.Module):
    """A covariance σσᵀ that is given by a function σ, as `Model(diffusion=function)` keeps it."""

    def __init__(self, function: UserCode, stratonovich: bool = False) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"diffusion must be a function of the state, not {type(function).__name__}. For a "
                "constant σ, pass covariance=σ**2, or σ @ σ.T if it is a matrix."
            )
        self.function, self.stratonovich = function, stratonovich


class Model(nn.Module):
    """The equation dX = b(X) dt + √ε σ dW, with covariance a = σσᵀ, in the sense of Itô.

    If the start is complex, its real and imaginary parts are independent components, each with
    the covariance given.

    Args:
        drift: A module or function that maps a batch `(batch, *state_shape)` to b. A subclass
            that overrides `forward` passes None.
        covariance: A number, a vector (the diagonal), a matrix (it may be singular), a
            `Spectrum`, or a function of a batch of states that gives `(batch, n, n)`.
        diffusion: σ in place of the covariance, as a function of a batch of states. It gives
            `(batch, *state_shape)` if each component has a noise of its own, or `(batch, n, m)`.
        grid: The grid of a field. On it, a number as covariance means space-time white noise.
        linear: The stiff linear part of the drift, as a function of a batch. It steers the
            iteration, not the answer. The default is the drift's Jacobian at the start.
        time_dependent: Whether the drift, and a covariance or diffusion function, are called as
            `(t, x)`. Then `t` has the shape `(batch,)`. Functions for one scalar `t` work too.
    """

    covariance: Tensor | Callable[..., Tensor]
    time_dependent = False

    def __init__(
        self,
        drift: UserCode | None,
        covariance: TensorLike | UserCode = 1.0,
        *,
        diffusion: UserCode | None = None,
        grid: Grid | None = None,
        linear: UserCode | None = None,
        time_dependent: bool = False,
    ) -> None:
        super().__init__()
        if not callable(drift) and type(self).forward is Model.forward:
            raise TypeError(
                f"The drift must be an nn.Module or a function of x, not {type(drift).__name__}."
            )
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid(points, length), not {type(grid).__name__}.")
        if linear is not None and not callable(linear):
            raise TypeError(
                "linear must be a function of a batch of states, such as lambda x: x @ matrix.T, "
                f"not {type(linear).__name__}."
            )
        if isinstance(covariance, Spectrum) and grid is None:
            raise ValueError("A Spectrum needs wavenumbers: pass grid=Grid(points, length).")
        if diffusion is not None:
            if not (isinstance(covariance, float) and covariance == 1):
                raise TypeError("Pass either covariance or diffusion, not both: a is σσᵀ.")
            covariance = Amplitude(diffusion)
        self.drift = drift
        self.grid = grid
        self.linear = linear
        self.time_dependent = bool(time_dependent)
        if isinstance(covariance, nn.Module | nn.Parameter) or callable(covariance):
            self.covariance = covariance
        else:
            self.register_buffer("covariance", real_tensor(covariance, "The covariance"))

    @staticmethod
    def from_sde(sde: Any) -> "Model":
        """Returns the model dX = f dt + √ε g dW of an object that is written for torchsde.

        Args:
            sde: It has `f(t, y)`, `g(t, y)`, a `noise_type` and an `sde_type`, which may be
                "stratonovich". A solve treats it as time-dependent only if it uses `t`.
        """
        drift, diffusion = SdeTerm(sde, "f"), SdeTerm(sde, "g")
        return Model(drift, Amplitude(diffusion, sde.sde_type == "stratonovich"))

    def forward(self, *arguments: Any, **named: Any) -> Tensor:
        """Returns the drift of a batch `(batch, *state_shape)`, given as `(x)` or as `(t, x)`."""
        assert self.drift is not None
        drift: Tensor = self.drift(*arguments, *named.values())
        return drift
