"""From a config file and flags to the arguments of `solve`."""

import importlib
import inspect
import json
import math
import pkgutil
import re
from functools import partial
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor

import torchinstanton as ti

from .._inputs import real_tensor, require_float64, state_tensor
from .._model import StateFunction
from .._solvers.method import Method
from ._yaml import Config, config_text, read_config

CASES = {path.stem: path for path in sorted((Path(__file__).parent / "cases").glob("*.yaml"))}
# One file can serve several commands. Each ignores the sections of the others.
_SECTIONS = ("compare", "scan", "tail", "rate", "method")
_OWN_GROUPS = ("compare", "scan", "tail", "rate", "end", "init_args")
_ENDS: dict[str, Any] = {end.__name__: end for end in (ti.Momentum, ti.Cost, ti.Event, ti.Point)}
_State = float | list | str | None  # type: ignore[type-arg]
_Function = list | dict | str | None  # type: ignore[type-arg]
# What jsonargparse says about the members of a union, around the cause of an error.
_NOISE = re.compile(
    r"Does not validate|Subtypes:|Errors:|Given value( type:|: [{N])|Expected a <class 'NoneType'>"
    r"|Expected a path but|See .* --help|Problem with given class_path"
)


class Parser(ArgumentParser):
    """Reads configs in the encodings that editors write, and reports errors briefly."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        lines = (line.strip(" -") for line in message.splitlines())
        causes = dict.fromkeys(line for line in lines if line and not _NOISE.match(line))
        if "correspond to a subclass of Model" in message:
            causes["A network or a function goes in the init_args of Model, as its drift."] = None
        raise ValueError("\n  ".join(causes) + f"\nSee {self.prog} --help.") from ex

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        config = read_config(Path(path))
        known = {action.dest.split(".")[0] for action in self._actions}
        ours = {
            key: value
            for key, value in config.items()
            if value is not None and (key in known or key not in _SECTIONS)
        }
        parsed: Namespace = self.parse_string(config_text(ours), str(path), *args, **kwargs)
        return parsed

    def plain(self, parsed: Namespace) -> Config:
        """The resolved config, with every default written out."""
        return _given(json.loads(self.dump(parsed, format="json", skip_unset=False)))

    def resolved(self, config: Config) -> Config:
        """A saved config with today's defaults, or as it is if this command cannot take it."""
        try:
            return self.plain(self.parse_object(json.loads(json.dumps(config))))
        except ValueError:
            return config


def _given(config: Config) -> Config:
    """Without our options that are unset. Among the arguments of a class, None is a value."""
    return {
        key: _given(value) if isinstance(value, dict) and key in _OWN_GROUPS else value
        for key, value in config.items()
        if value is not None
    }


def _duration(value: str | float) -> float | str:
    """Unlike the type `float` in jsonargparse, this takes inf without YAML's leading dot."""
    return value if value == "free" else math.inf if value == ".inf" else float(value)


def add_device(parser: Parser) -> None:
    parser.add_argument("--device", type=str, default="cpu", help="cpu, cuda or cuda:INDEX.")


def add_problem(parser: Parser, method: bool = True) -> None:
    """The options that state a problem."""
    importlib.import_module("torchinstanton.models")  # So that Burgers needs no module name.
    add = parser.add_argument
    add("--config", action="config", help=f"A YAML file, or a case: {', '.join(CASES)}.")
    parser.add_subclass_arguments(ti.Model, "model", required=True, fail_untyped=False)
    state = "a list, a .npy file, or a number that fills the grid"
    function = "a method of the model, an import path, a list of weights, or a class_path"
    starts = f"The first state: {state}. Or a class_path: Gaussian or limit_cycle."
    add("--start", type=_State | dict, required=True, help=starts)
    add("--end.class_path", type=str, required=True, help=f"One of {', '.join(_ENDS)}.")
    for name, kind, meaning in (
        ("observable", _Function, f"Of an Event: {function}."),
        ("value", float | None, "Of an Event."),
        ("f", _Function, "Of a Cost, in the forms of an observable."),
        ("p", _State, "Of a Momentum, in the forms of the start."),
        ("x", _State, "Of a Point, in the forms of the start."),
    ):
        add(f"--end.init_args.{name}", f"--end.{name}", type=kind, help=meaning)
    add("--duration", type=_duration, default=math.inf, help="The path's time, inf or free.")
    add("--end_time", type=float | None, help="The time at which the path ends. Default: 0.")
    if method:
        add("--method", type=Method | None, help="The solver. By default it suits the problem.")
    add("--guess", type=list | str | None, help="A saved result, or path points as a list or .npy.")
    add("--tol", type=float | None, help="The relative tolerance of the action.")
    add("--max_iterations", type=int | None, help="The budget of iterations.")
    add("--max_seconds", type=float | None, help="The budget of time for iterating.")
    add_device(parser)
    dtypes = Literal["float32", "float64"] | None
    add("--dtype", type=dtypes, help="Casts model and start. Unless given, the start is float64.")


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is not None:
        require_float64(device)
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"The device {name!r} is unknown. Use cpu, cuda or cuda:INDEX.")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(
            f"The device {name} is absent: PyTorch finds {count} CUDA GPUs here. Use --device cpu."
        )
    return device


def build(parser: Parser, config: Config) -> dict[str, Any]:
    """The objects of a config: the arguments of `solve`, and the command's own section."""
    device, dtype = checked_device(config["device"]), getattr(torch, config.get("dtype", "float64"))
    # A network with random weights is the same each time, so that a saved config repeats its run.
    torch.manual_seed(0)
    made = parser.instantiate(parser.parse_object(json.loads(json.dumps(config)))).as_dict()
    model = made["model"].to(device)
    if "dtype" in config:
        # Unlike `to`, these leave complex weights complex.
        model = model.float() if dtype == torch.float32 else model.double()
    start, shape = _start(config["start"], model, device, dtype)
    guess = config.get("guess")
    if isinstance(guess, str):
        guess = _state(guess, "guess", ()) if guess.endswith(".npy") else ti.Instanton.load(guess)
    plain = ("method", "duration", "end_time", "tol", "max_iterations", "max_seconds")
    return {
        "model": model,
        "start": start,
        "end": _end(config["end"], model, shape),
        "guess": guess,
        **{name: made[name] for name in plain if name in config},
        **made.get("compare", {}),
    }


def _start(
    spec: Any, model: ti.Model, device: torch.device, dtype: torch.dtype
) -> tuple[Any, tuple[int, ...]]:
    """The start, and the shape of its states."""

    def state(spec: Any, key: str) -> Tensor:
        points = model.grid.points if model.grid else ()
        values = _state(spec, key, (*getattr(model, "_channels", ()), *points))
        return values.to(device, dtype.to_complex() if values.is_complex() else dtype)

    if not isinstance(spec, dict):
        return (fixed := state(spec, "start")), fixed.shape
    kinds = {"Gaussian": ti.Gaussian, "limit_cycle": partial(ti.limit_cycle, model)}
    kind, given = _kind(spec, "start", kinds)
    if kind is not ti.Gaussian:
        return kind(guess := state(given["guess"], "start.init_args.guess")), guess.shape
    mean, key = state(given["mean"], "start.init_args.mean"), "start.init_args.covariance"
    if not isinstance(given["covariance"], dict):
        return ti.Gaussian(mean, _state(given["covariance"], key, ())), mean.shape
    _, spectrum = _kind(given["covariance"], key, {"Spectrum": ti.Spectrum})
    return ti.Gaussian(mean, ti.Spectrum(_lookup(spectrum["function"], key, model))), mean.shape


def _state(spec: Any, key: str, shape: tuple[int, ...]) -> Tensor:
    if isinstance(spec, str) and spec.endswith(".npy"):
        try:
            spec = np.load(spec, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{spec} is damaged, or holds no array of numbers.") from error
    state = state_tensor(_numbers(spec, key), key)
    return state.expand(shape).clone() if state.ndim == 0 else state


def _numbers(spec: Any, key: str) -> Any:
    """YAML has no complex numbers, so it leaves 1+2j as text."""
    if isinstance(spec, list):
        return [_numbers(item, key) for item in spec]
    if not isinstance(spec, str):
        return spec
    text = spec.replace(" ", "")
    try:
        return complex(f"{text[:-1]}j") if text.endswith(("i", "j")) else float(spec)
    except ValueError:
        raise ValueError(f"{key} has {spec!r}. Give a number, a [list] or a .npy file.") from None


def _kind(spec: Config, key: str, kinds: dict[str, Any]) -> tuple[Any, Config]:
    """The one of `kinds` that an entry names, and its arguments in their order."""
    name = str(spec.get("class_path")).removeprefix("torchinstanton.")
    if name not in kinds or spec.keys() - {"class_path", "init_args"}:
        raise ValueError(
            f"{key} is {spec}. It takes init_args, and one of {', '.join(kinds)} as its class_path."
        )
    given, needed = spec.get("init_args") or {}, list(inspect.signature(kinds[name]).parameters)
    if sorted(given) != sorted(needed):
        raise ValueError(
            f"{key}: {name} takes the init_args {' and '.join(needed)}, but got "
            f"{' and '.join(given) or 'none'}."
        )
    return kinds[name], {argument: given[argument] for argument in needed}


def _end(spec: Config, model: ti.Model, shape: tuple[int, ...]) -> Any:
    kind, given = _kind(spec, "end", _ENDS)
    first, *rest = given
    key = f"end.init_args.{first}"
    if kind in (ti.Momentum, ti.Point):
        return kind(_state(given[first], key, shape))
    return kind(_function(given[first], key, model, shape), *(given[name] for name in rest))


def _function(spec: Any, key: str, model: ti.Model, shape: tuple[int, ...]) -> StateFunction:
    if isinstance(spec, list):
        weights = _state(spec, key, ()).flatten()
        if len(weights) != math.prod(shape):
            raise ValueError(f"{key} has {len(weights)} weights, for a state of {tuple(shape)}.")
        return lambda x: (x.reshape(len(x), -1) * weights.conj().to(x.device)).real.sum(1)
    spec = {"class_path": spec} if isinstance(spec, str) else spec
    if spec.get("class_path") in ("Integral", "torchinstanton.Integral"):
        _, given = _kind(spec, key, {"Integral": ti.Integral})
        return ti.Integral(_function(given["f"], f"{key}.init_args.f", model, shape))
    if not isinstance(spec.get("class_path"), str) or spec.keys() - {
        "class_path",
        "init_args",
        "scale",
    }:
        raise ValueError(
            f"{key} takes a class_path, and optionally init_args and scale, but is {spec}."
        )
    function, arguments = _lookup(spec["class_path"], key, model), spec.get("init_args") or {}
    # A function of the state needs an argument. One that needs none makes the observable.
    try:
        inspect.signature(function).bind(**arguments)
    except (TypeError, ValueError) as error:
        if arguments or inspect.isclass(function):
            raise ValueError(f"{key}: {spec['class_path']} {error}.") from None
    else:
        function = function(**arguments)
    scale = real_tensor(spec.get("scale", 1.0), f"{key}.scale").item()
    observable: StateFunction = function
    return observable if scale == 1 else lambda x: scale * observable(x)


def _lookup(name: str, key: str, model: ti.Model) -> Any:
    try:
        found = pkgutil.resolve_name(name) if "." in name else getattr(model, name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{key} names {name}, but {error}. Give a method of the model, or MODULE.FUNCTION."
        ) from None
    if not callable(found):
        raise ValueError(f"{key} names {name}, which is not a function.")
    return found
