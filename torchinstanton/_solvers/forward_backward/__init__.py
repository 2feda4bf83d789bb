"""The Chernykh-Stepanov iteration on the whole path."""

from .method import ForwardBackward

__all__ = ["ForwardBackward"]
