"""Models whose noise is not Gaussian."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._inputs import TensorLike, real_tensor
from ._model import Model, UserCode
from ._problem.autodiff import gradient


class Hamiltonian(Model):
    """A Markov process, given by the Hamiltonian of its large deviations.

    A path has the action S = ∫⟨p, ẋ⟩ − H dt. Calling the model on a batch gives the drift, which is
    ∂H/∂p at p = 0.

    Args:
        function: A module or function that maps `(x, p)`, each `(batch, *state_shape)`, to H,
            `(batch,)`. It must be convex in p, and vanish at p = 0.
    """

    def __init__(self, function: UserCode) -> None:
        if not callable(function):
            raise TypeError(
                f"Hamiltonian takes a function of (x, p), not {type(function).__name__}."
            )
        super().__init__(None)
        self.function: Callable[..., Any] = function

    def forward(self, x: Tensor) -> Tensor:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            p = torch.zeros_like(x, requires_grad=True)
            return gradient(self.function(x, p), p, create_graph=differentiable)


class Reactions(Hamiltonian):
    """A network of reactions, or any process that jumps by fixed steps.

    In a volume 1/ε, reaction r happens at the rate wᵣ(x)/ε and changes x by ε·νᵣ. The Hamiltonian
    is Σᵣ wᵣ(x)(exp⟨νᵣ, p⟩ − 1). See Dykman, Mori, Ross and Hunt, J. Chem. Phys. 100 (1994) 5735.

    Args:
        rates: A module or function that maps concentrations `(batch, n)` to w, `(batch, r)`.
        stoichiometry: The changes ν, `(r, n)`.
    """

    stoichiometry: Tensor

    def __init__(self, rates: UserCode, stoichiometry: TensorLike) -> None:
        if not callable(rates):
            raise TypeError(
                "rates must be a function from (batch, species) to (batch, reactions), not "
                f"{type(rates).__name__}."
            )
        Model.__init__(self, None)
        changes = real_tensor(stoichiometry, "The stoichiometry")
        if changes.ndim != 2:
            raise ValueError(
                f"The stoichiometry has shape {tuple(changes.shape)}, but it must be (reactions, "
                "species), such as [[1], [-1]] for the births and deaths of one species."
            )
        self.rates = rates
        self.register_buffer("stoichiometry", changes)

    def function(self, x: Tensor, p: Tensor) -> Tensor:
        """Returns H for a batch."""
        terms: Tensor = self.rates(x) * (p @ self.stoichiometry.to(p).T).expm1()
        return terms.sum(-1)

    def forward(self, x: Tensor) -> Tensor:
        rates: Tensor = self.rates(x)
        return rates @ self.stoichiometry.to(rates)
