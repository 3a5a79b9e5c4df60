"""The rendering of a 2D or 3D field by pyvista: as bare images of planes, which fields.py frames, or in a window.

This runs in a separate process, because VTK crashes if it finds no OpenGL. Its one argument is the path of a JSON file
that describes the job, which pictures.py writes.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista

from .scales import si_scale

_LONG_SIDE, _LEAST_SIDE = 900, 200  # These are the pixels of an image.
_MAX_POINTS = 600_000  # This is about the number of pixels in an image; more points would only take longer to draw.


def _surfaces(grid: Any, job: dict[str, Any]) -> list[Any]:
    """Return the surface on each plane of the job: in 2D the field itself, and in 3D a slice of it."""
    if job["dimension"] == 3:
        return [grid.slice(normal="xyz"[3 - sum(axes)], origin=job["slice_origin"]) for axes in job["planes"]]
    points = grid.n_points * (1 if job["radial"] is None else 2)
    # Each further level of subdivision makes four times as many points.
    level = 1 + sum(points * 4**further <= _MAX_POINTS for further in (1, 2, 3))
    surface = grid.extract_surface(nonlinear_subdivision=level, algorithm="dataset_surface")
    return [surface if job["radial"] is None else surface + surface.reflect(np.eye(3)[job["radial"]], point=(0, 0, 0))]


def _images(surface: Any, axes: list[int], bounds: Any, layers: list[dict[str, Any]]) -> list[Any]:
    """Return an image of each layer, which covers exactly the `bounds` of the plane's two axes."""
    low, high = bounds[:, axes]
    pixels = np.maximum(_LONG_SIDE * (high - low) / (high - low).max(), _LEAST_SIDE).astype(int)
    if not surface.n_points:  # A slice may miss a domain that is not convex.
        return [np.full((1, 1, 3), 255, np.uint8)] * len(layers)
    # The plane is mapped on to the pixels, so that the camera need know nothing of its units or its direction.
    surface.points = np.c_[(surface.points[:, axes] - low) / (high - low) * pixels, np.zeros(surface.n_points)]
    plotter, images = pyvista.Plotter(off_screen=True, window_size=pixels.tolist()), []
    plotter.enable_parallel_projection()
    for layer in layers:
        plotter.add_mesh(surface.copy(deep=False), name="field", lighting=False, show_scalar_bar=False, **layer)
        plotter.camera_position = [(*pixels / 2, _LONG_SIDE), (*pixels / 2, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = pixels[1] / 2
        plotter.render()
        images.append(plotter.screenshot())
    plotter.close()
    return images


def _show(job: dict[str, Any]) -> None:
    ((file, (layer,)),) = job["files"]
    per_metre, unit = si_scale(float(np.abs(job["bounds"]).max()), "", "m")
    surface = pyvista.merge(_surfaces(pyvista.read(file), job), merge_points=False).scale(per_metre)
    plotter = pyvista.Plotter()
    bar = {"title": f"{layer['scalars']} (Pa)", "vertical": True, "position_x": 0.85, "position_y": 0.25, "fmt": "%.3g"}
    plotter.add_mesh(surface, lighting=False, scalar_bar_args=bar, **layer)
    titles = {f"{axis}title": f"{axis}{unit}" for axis in "xyz"}
    bounds = np.round(surface.bounds, 2) + 0.0  # This keeps rounding errors and -0 out of the labels.
    plotter.show_bounds(bounds=bounds, location="outer", font_size=12, fmt="%.3g", use_3d_text=False, **titles)
    for name, points in job["sensors"].items():
        points_3d = np.pad(np.array(points) * per_metre, [(0, 0), (0, 3 - job["dimension"])])
        plotter.add_points(points_3d, color="limegreen", point_size=4)
        plotter.add_point_labels(points_3d[-1:], [name], show_points=False, always_visible=True, shape_opacity=0.3)
    for _, style, by_plane in job["outlines"]:
        for axes, segments in zip(job["planes"], by_plane, strict=True):
            if segments and style["lw"]:
                ends = np.tile(job["slice_origin"] if job["dimension"] == 3 else [0.0] * 3, (2 * len(segments), 1))
                ends[:, axes] = np.reshape(segments, (-1, 2))
                plotter.add_lines(per_metre * ends, color=style["color"], width=max(1, round(2 * style["lw"])))
    if job["dimension"] == 2:
        plotter.view_xy()
        plotter.enable_parallel_projection()
    plotter.show()


def main(path: Path) -> None:
    """Write the image of each layer on each plane beside the job, as FILE-LAYER-PLANE.npy by their indices."""
    job = json.loads(path.read_text())
    if job["interactive"]:
        return _show(job)
    for number, (file, layers) in enumerate(job["files"]):
        for plane, surface in enumerate(_surfaces(pyvista.read(file), job)):
            for layer, image in enumerate(_images(surface, job["planes"][plane], np.array(job["bounds"]), layers)):
                np.save(path.with_name(f"{number}-{layer}-{plane}.npy"), image)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
