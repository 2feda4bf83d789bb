"""The drift and the diffusion of an object that is written for torchsde."""

from typing import Any

from torch import Tensor, nn

from ._problem.user.unread import unreadable

_KINDS = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}


class SdeTerm(nn.Module):
    """The method "f" or "g" of an SDE, as a function of `(y)` or of `(t, y)`.

    Without a time it raises `ValuesRead` if the SDE uses one.
    """

    def __init__(self, sde: Any, name: str) -> None:
        super().__init__()
        for attribute, kinds in _KINDS.items():
            if (kind := getattr(sde, attribute, None)) not in kinds:
                raise ValueError(
                    f"The SDE's {attribute} is {kind!r}. Set it to one of {', '.join(kinds)}."
                )
        if not hasattr(sde, name) and not hasattr(sde, "f_and_g"):
            raise TypeError(f"The SDE has no method {name}. Give it f(t, y) and g(t, y).")
        self.sde, self.name = sde, name

    def forward(self, *arguments: Tensor) -> Any:
        y, sde = arguments[-1], self.sde
        if y.is_complex():
            raise TypeError("An SDE of torchsde has real states. Pass a real start.")
        t = arguments[0] if len(arguments) == 2 else unreadable((), y)
        if hasattr(sde, self.name):
            values = getattr(sde, self.name)(t, y)
        else:
            values = sde.f_and_g(t, y)["fg".index(self.name)]
        matrix = self.name == "g" and sde.noise_type != "diagonal"
        if isinstance(values, Tensor) and values.shape[: values.ndim - matrix] != y.shape:
            raise ValueError(
                f"The SDE's {self.name} returned shape {tuple(values.shape)} for states of shape "
                f"{tuple(y.shape)}. With noise_type={sde.noise_type!r} it must return the shape of "
                f"the states{', and then an axis for the Brownian motions' * matrix}."
            )
        return values
