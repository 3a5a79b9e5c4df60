"""The layers that a beam meets, and the uniform reference layers that stand in for a medium that varies."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.local import medium_paths, property_at
from ...physics.problem import Problem
from ...quantities.coefficient import UnknownMap
from ..protocol import NotApplicable
from .parts import Frame, Layer

ROUNDING = 1e-9  # of the mesh's length
_LINEAR_KEYS = ("sound_speed", "density", "attenuation", "diffusivity")
_LAYER_CONTRAST = 0.02  # A new reference layer begins where the beam's mean c or ρ has changed by this part.


def stated_layers(problem: Problem, frame: Frame, lateral: float) -> tuple[Layer, ...]:
    """Return the layers in the order in which the beam meets them. The last one has no end.

    A medium that varies is represented by its properties where the line at the coordinate `lateral` enters it.
    """
    corners = problem.mesh.corners
    length, size = greatest_depth(problem, frame), float(np.ptp(corners, axis=0) @ np.abs(frame.normal))
    spans = [
        sorted(float((face - frame.origin[0]) * frame.normal[0]) for face in region.layer or ())
        for region in problem.region.values()
    ]
    faces = sorted({0.0, *(face for face in itertools.chain(*spans) if face > 0)})
    starts: list[tuple[float, int]] = []
    for start, stop in itertools.pairwise([*faces, length]):
        index = next((place for place, (near, far) in enumerate(spans, 1) if near < (start + stop) / 2 < far), 0)
        if stop - start > ROUNDING * size and not (starts and starts[-1][1] == index):
            starts.append((start if starts else 0.0, index))

    layers = []
    for (start, index), (end, _) in itertools.pairwise([*starts, (np.inf, 0)]):
        medium = problem.media[index]
        if not (f_at_rest := float(medium.f_shape(0.0))) < 1:
            raise NotApplicable("f(0) is not below 1")
        try:
            local = medium.local(np.clip(frame.points(start, lateral), *corners))
        except InputError as error:
            raise InputError(f"{medium_paths(problem)[index]}.{error}") from None
        layers.append(Layer(start, end, local, index, f_at_rest))
    return tuple(layers)


def greatest_depth(problem: Problem, frame: Frame) -> float:
    """Return the depth of the farthest corner of the mesh."""
    return float(((problem.mesh.corners - frame.origin) * frame.normal).max(axis=0).sum())


def sampled(problem: Problem, index: int, key: str, points: Array) -> Array:
    """Return a key of one medium, or "f_scale", at points of the shape (..., dimension)."""
    flat = points.reshape(-1, points.shape[-1])
    return property_at(problem, key, flat, np.full(len(flat), index)).reshape(points.shape[:-1])


def reference_layers(
    problem: Problem, stated: Problem, layer: Layer, depths: Array, points: Array, in_beam: Array, rim_depth: float
) -> Iterator[Layer]:
    """Divide a layer whose medium varies, so that each part is near a uniform medium.

    Args:
        stated: The problem before any variation. The extremes have room for the prior of its unknown maps.
        depths, points: Where the layer is sampled. The points have the shape (depths, laterals, dimension).
        in_beam: A mask of the laterals that lie before the face.
        rim_depth: No part begins before this depth.
    """
    medium = problem.media[layer.index]
    keys = [key for key in _LINEAR_KEYS if key in medium.varying_keys]
    values = {key: sampled(problem, layer.index, key, points) for key in {*keys, "sound_speed", "density", "f_scale"}}
    means = {key: each[:, in_beam].mean(axis=1) for key, each in values.items()}
    logarithms, firsts = np.log([means["sound_speed"], means["density"]]).T, [0]
    for row in np.flatnonzero(depths > rim_depth)[:-1].tolist():
        if np.abs(logarithms[row] - logarithms[firsts[-1]]).max() > _LAYER_CONTRAST:
            firsts.append(row)

    prior = stated.media[layer.index]
    room = prior.bounds("sound_speed", problem.mesh.corners) if isinstance(prior.sound_speed, UnknownMap) else ()
    for first, last in itertools.pairwise([*firsts, len(depths)]):
        rows = slice(first, last + 1)
        # At the face, the reference keeps the c and ρ that turn the drive into a wave.
        kept = ("sound_speed", "density") if first == layer.start == 0 else ()
        reference = {key: float(means[key][rows].mean()) for key in keys if key not in kept}
        ranges = {key: [values[key][rows].min(), values[key][rows].max()] for key in keys}
        if room:
            ranges["sound_speed"] = [*ranges.get("sound_speed", ()), *room]
        extremes = [{key: float(pick(each)) for key, each in ranges.items()} for pick in (min, max)]
        yield replace(
            layer,
            start=float(depths[first]),
            end=float(depths[last]) if last < len(depths) else layer.end,
            medium=layer.medium.model_copy(update=reference),
            extremes=tuple(layer.medium.model_copy(update=extreme) for extreme in extremes),
            f_scale=float(np.abs(values["f_scale"][rows]).max()),
        )


def with_references(problem: Problem, layers: Sequence[Layer], planned: Sequence[Layer]) -> tuple[Layer, ...]:
    """Return the stated layers of a variation, divided as planned and with the planned values of the varying keys."""
    divisions = [list(parts) for _, parts in itertools.groupby(planned, lambda layer: layer.index)]
    if [layer.index for layer in layers] != [parts[0].index for parts in divisions]:
        raise NotApplicable("a layer has vanished.")
    result = []
    for layer, parts in zip(layers, divisions, strict=True):
        keys = [key for key in _LINEAR_KEYS if key in problem.media[layer.index].varying_keys]
        stretch = 1.0 if layer.end == np.inf else (layer.end - layer.start) / (parts[-1].end - parts[0].start)
        faces = [*(layer.start + stretch * (part.start - parts[0].start) for part in parts), layer.end]
        for part, (start, end) in zip(parts, itertools.pairwise(faces), strict=True):
            reference = {key: getattr(part.medium, key) for key in keys}
            medium = layer.medium.model_copy(update=reference) if keys else layer.medium
            result.append(replace(part, start=start, end=end, medium=medium, f_at_rest=layer.f_at_rest))
    return tuple(result)
