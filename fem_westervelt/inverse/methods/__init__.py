"""The reconstruction methods."""

from .method import METHODS

__all__ = ["METHODS"]
