"""Why a user's function is refused, and what to do about it. `name` says which one it is."""

import inspect
from typing import Any

import numpy as np
from torch import Tensor

from ..._model import Model
from ..space import Space
from .calling import Call


def cut_graph(name: str, where: str) -> ValueError:
    return ValueError(
        f"Autograd cannot give the gradient of the {name} {where}: its graph is cut. Write it "
        "with torch operations throughout: torch.stack in place of torch.tensor([...]), and no "
        "NumPy, math, .item(), .backward(), no_grad or activation checkpointing."
    )


def mixed_rows(name: str, detail: str) -> ValueError:
    return ValueError(
        f"The {name} mixes the rows of a batch {detail}. Make each row's value depend on that "
        "row alone: reduce over the last axes, and give BatchNorm running statistics."
    )


def wrong_shape(
    name: str, returned: Tensor, call: Call, rows: int, expected: tuple[int, ...]
) -> ValueError:
    batch = (rows,) if call.batching == "batch" else ()
    remedy = "Return one value for each component of each state."
    if name in ("observable", "cost"):
        remedy = "Return one number for each state, as x[:, 0] does."
    elif name == "covariance":
        remedy = "Return one matrix for each state; torch.diag_embed makes diagonal ones."
        remedy += " Or pass their square roots as diffusion=, which builds no matrices."
    elif name == "diffusion":
        remedy = "For noise that components share, return a matrix (n, m) for each state."
    return ValueError(
        f"The {name} returned shape {tuple(returned.shape)} for an input of shape "
        f"{(*batch, *call.shape)}, but it must return shape {(*batch, *expected)}. {remedy}"
    )


def not_finite(name: str, span: tuple[float, float] | None) -> ValueError:
    clock = ""
    if span is not None:
        clock = f" The time runs from {span[0]:g} to {span[1]:g}, and end_time= moves it."
    return ValueError(
        f"The {name} is NaN or infinite at the start. Check its parameters, and look for a "
        f"division by zero, or a root or logarithm of a negative number.{clock}"
    )


def require_numbers(name: str, returned: Any, may_be_complex: bool, space: Space) -> None:
    if isinstance(returned, np.ndarray | np.generic | float):
        raise cut_graph(name, f"because it returns {type(returned).__name__}, not a tensor")
    if not isinstance(returned, Tensor):
        raise TypeError(
            f"The {name} must return one tensor, not {type(returned).__name__}. Join the parts "
            "of a tuple or list with torch.stack or torch.cat."
        )
    if returned.is_complex() and not may_be_complex:
        remedy = "the start is real. Pass a complex start, or take .real or torch.fft.irfft."
        if space.complex:
            remedy = "it must be real. Take .real, .imag or .abs()."
        raise TypeError(f"The {name} returned complex numbers, but {remedy}")
    if not returned.is_floating_point() and not returned.is_complex():
        raise TypeError(
            f"The {name} returned {returned.dtype}, which has no gradient. Return a "
            "floating-point value that varies smoothly with the state, not a comparison."
        )


def require_arguments(name: str, function: Any, timed: bool) -> None:
    if isinstance(function, Model) and type(function).forward is Model.forward:
        function = function.drift
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:
        return
    try:
        signature.bind(*[None] * (1 + timed))
    except TypeError:
        remedy = "the state alone. If it does not depend on time, pass lambda x: f(0.0, x)."
        if timed:
            remedy = "(t, x), since the model has time_dependent=True. Let it take both."
        elif name in ("drift", "covariance", "diffusion"):
            remedy += " If it does, pass time_dependent=True to the Model."
        raise TypeError(
            f"The {name} takes ({', '.join(signature.parameters)}), but it is called with {remedy}"
        ) from None
