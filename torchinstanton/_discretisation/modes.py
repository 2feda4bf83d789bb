"""The state equation in the modes y of the drift's linear part, and the modes that noise forces.

With x = origin + (the state whose modes are y), and a₀ the covariance at the origin,

    ẏ = ℓy + N(t, y) + a₀p,   N = b(t, x) − ℓy + (a(t, x) − a₀)p.

The action density is ½⟨p, a₀p⟩ + E, with the excess E = ½⟨p, (a − a₀)p⟩. An adjoint q obeys

    −q̇ = conj(ℓ)q + (∇N)ᵀq + c∇E.

With c = 0 and q = ∇O at the end, it is the gradient g of the observable in the forcing. With c = 1
and q = 0 at the end, it is the part e of the action's gradient that comes from moving the state.
That vanishes for a constant covariance. The momentum of an instanton is multiplier·g − e.
"""

import math

import torch
from torch import Tensor

from .._linalg.krylov import Operator
from .._linalg.real import as_real
from .._problem.basis import FourierBasis
from .._problem.covariance import SpectralCovariance
from .._problem.problem import Problem

# A column of the adjoint below so many rounding errors of the largest holds nothing else.
_FAINT = 1e5


class Modes:
    """The equations for any constant covariance. Subclasses apply special ones faster.

    Momenta p and forcings are rows over the forced modes. States y and adjoints have all modes.

    Attributes:
        index: The places of the forced modes.
        rates, weights: The ℓ of the forced modes, and their weights in the inner product.
        sources: The c of each adjoint that is needed.
    """

    sources: tuple[float, ...] = (0.0,)

    def __init__(self, problem: Problem, index: Tensor | None = None) -> None:
        self.problem, self.basis = problem, problem.basis
        self.zero = self.basis.to_modes(torch.zeros_like(problem.origin))
        self._all = index is None or len(index) == len(self.zero)
        self.index = (
            torch.arange(len(self.zero), device=self.zero.device) if index is None else index
        )
        self.rates, self.weights = (
            self.forced(self.basis.rates),
            self.forced(self.basis.weights).to(self.zero.dtype),
        )
        self._origin = problem.origin if problem.origin.any() else None
        self._no_excess = problem.origin.new_zeros(1)

    def forced(self, rows: Tensor) -> Tensor:
        return rows if self._all else rows.index_select(-1, self.index)

    def add_forced_(self, rows: Tensor, forced: Tensor) -> Tensor:
        return rows.add_(forced) if self._all else rows.index_add_(-1, self.index, forced)

    def embed(self, forced: Tensor) -> Tensor:
        """Returns the rows over all modes that vanish on the unforced ones."""
        return self.add_forced_(self.zero.new_zeros(*forced.shape[:-1], len(self.zero)), forced)

    def states(self, y: Tensor) -> Tensor:
        offsets = self.basis.from_modes(y)
        return offsets if self._origin is None else offsets + self._origin

    def dot(self, p: Tensor, forcing: Tensor) -> Tensor:
        return (self.weights * p.conj() * forcing).real.sum(-1)

    def apply(self, p: Tensor) -> Tensor:
        """Returns a₀p."""
        return self.basis.to_modes(self.problem.covariance.apply(self.basis.from_modes(p, True)))

    def apply_along(self, t: Tensor, y: Tensor, p: Tensor) -> Tensor:
        """Returns a(t, x)p for momenta `(batch, nodes, forced)` along one path."""
        return self.apply(p)

    def velocity(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Returns b + (a − a₀)p, and E."""
        return self.drift(t, x, p)

    def drift(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Returns b and E, for a solver that adds all of the forcing itself."""
        return self.problem.dynamics.drift(t, x), self._no_excess

    def gramian(self, rates: Tensor) -> Operator:
        """Returns the product with Q = ∫ exp(Lτ) a₀ exp(Lᵀτ) dτ, for an L with decaying `rates`."""
        decay, size = -rates.real, rates.abs()
        slowest, fastest, angle = torch.stack(
            [decay.min(), size.max(), (decay / size).clamp(max=1).asin().min()]
        ).tolist()
        # In log τ the trapezoidal rule converges exponentially, the faster the less modes turn.
        low, high = math.log(1e-6 / fastest), math.log(10 / slowest)
        count = min(math.ceil(2.5 * (high - low) / angle), 4096)
        times = torch.linspace(low, high, count + 1, dtype=decay.dtype, device=decay.device).exp()

        def product(p: Tensor) -> Tensor:
            total = torch.zeros_like(p)
            for tau in times[:, None].split(self.problem.space.chunk):
                factors = (rates * tau).exp()
                total += (tau * factors * self.apply(factors.conj() * p[..., None, :])).sum(-2)
            return total * ((high - low) / count)

        return product

    def without_rounding(self, g: Tensor) -> Tensor:
        """Clears the columns of one adjoint `(nodes, forced)` that hold only rounding errors.

        A symmetry makes such columns. The iteration can amplify their errors a hundredfold with
        each step, and would spend many steps on undoing that.
        """
        return g


class _Independent(Modes):
    """Each mode is forced on its own."""

    def __init__(self, problem: Problem, variances: Tensor) -> None:
        super().__init__(problem, variances.nonzero()[:, 0])
        self._variances = self.forced(variances).to(self.zero.dtype)
        self._amplitudes = (
            self.forced(variances).sqrt().repeat_interleave(1 + self.zero.is_complex())
        )

    def apply(self, p: Tensor) -> Tensor:
        return self._variances * p

    def gramian(self, rates: Tensor) -> Operator:
        return (self._variances / (-2 * rates.real)).mul

    def without_rounding(self, g: Tensor) -> Tensor:
        sizes = as_real(g).abs().amax(0).mul_(self._amplitudes)
        as_real(g).mul_(sizes > min(_FAINT * self.problem.rounding, 1e-10) * sizes.max())
        return g


class _Channels(Modes):
    """The noise and the linear part couple only the channels of each wavevector."""

    def __init__(self, problem: Problem, basis: FourierBasis, noise: SpectralCovariance) -> None:
        forced, count = noise.forced_modes, noise.symbol.shape[-1]
        channels = torch.arange(basis.channels, device=forced.device)
        super().__init__(problem, (count * channels[:, None] + forced).flatten())
        symbol = noise.symbol.detach()[..., forced].to(self.zero.dtype).movedim(-1, 0)
        blocks = symbol if symbol.ndim == 3 else symbol.diag_embed()
        if basis.inverse is not None:
            blocks = basis.inverse[forced] @ blocks @ basis.inverse[forced].mH
        self._blocks = blocks.movedim(0, -1).contiguous()

    def apply(self, p: Tensor) -> Tensor:
        return (
            (self._blocks * p.reshape(*p.shape[:-1], 1, len(self._blocks), -1)).sum(-2).flatten(-2)
        )


class _Multiplicative(Modes):
    """The covariance depends on the state or the time."""

    sources = 0.0, 1.0

    def apply_along(self, t: Tensor, y: Tensor, p: Tensor) -> Tensor:
        def part(t: Tensor, y: Tensor, p: Tensor) -> tuple[Tensor]:
            covariance = self.problem.dynamics.covariance(
                t[:, None], self.states(y.to(self.zero))[:, None]
            )
            return (self.basis.to_modes(covariance.apply(self.basis.from_modes(p, True))),)

        return self.problem.space.chunked(part, t, y, p.transpose(0, 1))[0].transpose(0, 1)

    def velocity(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        forcing, excess = self._excess(t, x, p)
        return self.problem.dynamics.drift(t, x) + forcing, excess

    def drift(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        return self.problem.dynamics.drift(t, x), self._excess(t, x, p)[1]

    def _excess(self, t: Tensor, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Returns (a − a₀)p and E."""
        problem, momenta = self.problem, self.basis.from_modes(p, True)
        forcing = problem.dynamics.forcing(t, x, momenta) - problem.covariance.apply(momenta)
        return forcing, (momenta * forcing).sum(-1) / 2


def modes_of(problem: Problem) -> Modes:
    """Returns the equations in the form that suits the problem's noise."""
    basis, noise = problem.basis, problem.covariance
    if not problem.dynamics.additive:
        return _Multiplicative(problem)
    variances, diagonal = problem.modal_variances
    if not variances.any():
        return Modes(problem)
    if diagonal:
        return _Independent(problem, variances)
    if isinstance(basis, FourierBasis) and isinstance(noise, SpectralCovariance):
        return _Channels(problem, basis, noise)
    return Modes(problem)
