"""The reconstruction methods. Each has a file, whose class holds its settings and iterates on a `FitState`."""

from . import anderson, frozen_newton, linearised, newton, picard
from .method import METHODS, Method

__all__ = ["METHODS", "Method", "anderson", "frozen_newton", "linearised", "newton", "picard"]
