"""The Chernykh-Stepanov iteration on the whole path."""

from .method import ForwardBackward
from .state import ForwardBackwardState

__all__ = ["ForwardBackward", "ForwardBackwardState"]
