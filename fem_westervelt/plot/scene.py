"""Pictures of a 2D or 3D field, drawn by pyvista.

This runs in a separate process, because VTK crashes if it finds no OpenGL. Its one argument is the path of a JSON file
that describes the job, which pictures.py writes.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from .scales import si_scale

_SINGLE_WIDTH, _PANEL_WIDTH = 1100, 800  # In pixels, for a picture with one panel and for each of several panels.
_MAX_POINTS = 600_000  # This is about the number of pixels in a picture; more points would only take longer to draw.
_MAX_PRESSURE_MAPS = 6

# A colour scale is its range in units of the greatest magnitude, and the name of its colour map.
_COLOUR_SCALES = {"pressure": ((-1, 1), "RdBu_r"), "peak_negative": ((-1, 0), "magma_r")}
_DEFAULT_COLOUR_SCALE = ((0, 1), "magma")
_COLOUR_BAR = {
    "vertical": True, "position_x": 0.88, "position_y": 0.15, "height": 0.65, "width": 0.05,
    "title_font_size": 13, "label_font_size": 13, "fmt": "%.3g",
}  # fmt: skip


class Scene:
    """The field and the sensors of a job. `names` lists the field's arrays."""

    def __init__(self, job: dict[str, Any]) -> None:
        self._job = job
        self._is_2d = job["dimension"] == 2
        self.grid = pyvista.read(job["field"])
        self.names = list(self.grid.point_data)
        self._per_metre, label = si_scale(float(np.abs(self.grid.bounds).max()), "", "m")
        self._length_unit = label.strip()

    def surface(self, grid: Any) -> Any:
        """Return the surface to draw: in 2D the plane itself, and in 3D three slices through the point of interest."""
        if self._is_2d:
            points = grid.n_points * (2 if self._job["axisymmetric"] else 1)
            # Each further level of subdivision makes four times as many points.
            level = 1 + sum(points * 4**further <= _MAX_POINTS for further in (1, 2, 3))
            surface = grid.extract_surface(nonlinear_subdivision=level, algorithm="dataset_surface")
            if self._job["axisymmetric"]:
                radial = (1, 0, 0) if self._job["axis"] == "y" else (0, 1, 0)
                surface = surface + surface.reflect(radial, point=(0, 0, 0))
        else:
            low, high = np.reshape(grid.bounds, (3, 2)).T
            margin = 1e-4 * (high - low)  # A slice along a face of the cells would be empty.
            origin = np.clip(self._job["slice_origin"] or grid.center, low + margin, high - margin) + 0.3 * margin
            surface = pyvista.merge([grid.slice(axis, origin) for axis in "xyz"], merge_points=False)
        return surface.scale(self._per_metre)

    def plotter(
        self, surface: Any, names: list[str], title: str = "", colour_limit: float = 0.0, off_screen: bool = True
    ) -> Any:
        """Return a plotter with a panel for each named array. Without a `colour_limit`, each is scaled to its peak."""
        extent = np.ptp(np.reshape(surface.bounds, (3, 2)), axis=1)
        columns = 2 if len(names) > 1 else 1
        rows = math.ceil(len(names) / columns)
        width = _SINGLE_WIDTH if columns == 1 else _PANEL_WIDTH
        aspect_ratio = np.clip(0.62 * extent[1] / extent[0], 0.15, 0.62) + 0.2 if self._is_2d else 0.75
        height = int(width * aspect_ratio)
        plotter = pyvista.Plotter(
            shape=(rows, columns), off_screen=off_screen, window_size=[width * columns, height * rows], border=False
        )
        for panel, name in enumerate(names):
            plotter.subplot(*divmod(panel, columns))
            self._add_values(plotter, surface.copy(deep=False), name, colour_limit)
            self._add_axes(plotter, surface)
            self._add_sensors(plotter)
            plotter.add_text(title or name.replace("_", " "), font_size=11, position="upper_edge")
            if self._is_2d:
                plotter.view_xy()
                plotter.enable_parallel_projection()
                plotter.camera.parallel_scale = max(extent[1] / 0.68, extent[0] / 0.64 * height / width) / 2
            else:
                plotter.view_vector((0.7, 1, 0.8))
                plotter.camera.zoom(0.9)
        return plotter

    def picture(self, surface: Any, names: list[str], title: str = "", colour_limit: float = 0.0) -> Image.Image:
        plotter = self.plotter(surface, names, title, colour_limit)
        image = Image.fromarray(plotter.screenshot())
        plotter.close()
        return image

    def _add_values(self, plotter: Any, surface: Any, name: str, colour_limit: float) -> None:
        values = surface[name]
        limit = colour_limit or float(np.abs(values).max()) or 1.0
        factor, label = si_scale(limit, "", self._job["units"].get(name, "Pa"))
        surface["shown"] = factor * values
        unit_range, colour_map = _COLOUR_SCALES.get(name, _DEFAULT_COLOUR_SCALE)
        unique_title = label.strip() + " " * self.names.index(name)  # Each colour bar needs a title of its own.
        plotter.add_mesh(
            surface,
            scalars="shown",
            cmap=colour_map,
            clim=np.multiply(unit_range, factor * limit),
            lighting=False,
            scalar_bar_args=_COLOUR_BAR | {"title": unique_title},
        )

    def _add_axes(self, plotter: Any, surface: Any) -> None:
        plotter.show_bounds(
            bounds=np.round(surface.bounds, 6),
            location="outer",
            ticks="outside",
            font_size=12,
            fmt="%.3g",
            use_3d_text=False,
            show_zaxis=not self._is_2d,
            **{f"{axis}title": f"{axis} {self._length_unit}" for axis in "xyz"},
        )

    def _add_sensors(self, plotter: Any) -> None:
        for name, points in self._job["sensors"].items():
            points_3d = np.pad(np.array(points) * self._per_metre, [(0, 0), (0, 3 - len(points[0]))])
            if len(points_3d) > 1:
                plotter.add_points(points_3d, color="limegreen", point_size=5)
            plotter.add_point_labels(
                points_3d[-1:],
                [name],
                point_color="limegreen",
                point_size=9,
                font_size=13,
                always_visible=True,
                shape_color="white",
                shape_opacity=0.6,
                margin=1,
            )


def main(job: dict[str, Any]) -> None:
    scene = Scene(job)
    surface = scene.surface(scene.grid)
    pressure_maps = [name for name in scene.names if name not in ("pressure", *job["units"])][:_MAX_PRESSURE_MAPS]
    if job["interactive"]:
        scene.plotter(surface, pressure_maps[:1] or ["pressure"], off_screen=False).show()
        return
    folder = Path(job["folder"])
    scene.picture(surface, ["pressure"], job["title"]).save(folder / "field.png")
    if pressure_maps:
        scene.picture(surface, pressure_maps).save(folder / "maps.png")
    if other_maps := [name for name in scene.names if name in job["units"]]:
        scene.picture(surface, other_maps).save(folder / "power.png")
    frames = [
        scene.picture(scene.surface(pyvista.read(file)), ["pressure"], title, job["frame_colour_limit"])
        for file, title in job["frames"]
    ]
    if frames:
        frames[0].save(folder / "field.gif", save_all=True, append_images=frames[1:], duration=120, loop=0)


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
