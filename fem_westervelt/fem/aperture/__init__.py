"""The loads that transducers put on the nodes, from a boundary or from within the medium."""

from ...physics.problem import Problem
from ..space import Space
from .baffled import BaffledAperture
from .signals import Aperture
from .transparent import TransparentAperture, cells_near_source

__all__ = ["Aperture", "apertures", "cells_near_source"]


def apertures(space: Space, problem: Problem) -> list[Aperture]:
    return [
        (TransparentAperture if source.is_transparent else BaffledAperture)(space, problem, name)
        for name, source in problem.transducer.items()
    ]
