"""Most likely paths and probabilities of rare events in stochastic ODEs and PDEs."""

import importlib.metadata
import typing

__version__ = importlib.metadata.version("torchinstanton")

if typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # The names load on first use, so that the command line can answer --help without PyTorch.

    def __getattr__(name):
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("._api", __name__)
            globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__():
        return [*__getattr__("__all__"), "__version__"]
