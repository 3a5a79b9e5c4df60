"""The reconstruction methods: a file for each, whose class holds its settings and runs it on a `Search`."""

from . import anderson, frozen_newton, linearised, newton, picard
from .method import METHODS, Method

__all__ = ["METHODS", "Method", "anderson", "frozen_newton", "linearised", "newton", "picard"]
