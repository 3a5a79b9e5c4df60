"""Pictures of a 2D or 3D field, by pyvista. Run as `python -m fem_westervelt.plot.scene JOB`, JOB in JSON.

It is a process of its own because VTK ends the process where it finds no OpenGL.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from .scales import scaled

_WIDTH = 1100
_MOST_POINTS = 600_000  # about a picture's pixels; more would only take time to draw


class Scene:
    def __init__(self, job: dict[str, Any]) -> None:
        self._job, self._flat = job, job["dimension"] == 2
        self._grid = pyvista.read(job["field"])
        self._per_metre, label = scaled(float(np.abs(self._grid.bounds).max()), "", "m")
        self._unit = label.strip()

    @property
    def names(self) -> list[str]:
        return list(self._grid.point_data)

    def surface(self, grid: Any = None) -> Any:
        """What is drawn: the plane itself, or three slices through the point of interest."""
        grid = self._grid if grid is None else grid
        if self._flat:
            points = grid.n_points * (1 + self._job["axisymmetric"])
            level = 1 + sum(points * 4**more <= _MOST_POINTS for more in (1, 2, 3))
            surface = grid.extract_surface(nonlinear_subdivision=level, algorithm="dataset_surface")
            if self._job["axisymmetric"]:
                surface = surface + surface.reflect(
                    (1, 0, 0) if self._job["axis"] == "y" else (0, 1, 0), point=(0, 0, 0)
                )
        else:
            low, high = np.reshape(grid.bounds, (3, 2)).T
            margin = 1e-4 * (high - low)  # a slice along a face would find nothing
            through = np.clip(self._job["through"] or grid.center, low + margin, high - margin) + 0.3 * margin
            surface = pyvista.merge([grid.slice(axis, through) for axis in "xyz"], merge_points=False)
        return surface.scale(self._per_metre)

    def plotter(
        self, surface: Any, names: list[str], title: str = "", limit: float = 0.0, off_screen: bool = True
    ) -> Any:
        size = np.ptp(np.reshape(surface.bounds, (3, 2)), axis=1)
        columns = 2 if len(names) > 1 else 1
        rows = -(-len(names) // columns)
        width = _WIDTH if columns == 1 else 800
        height = int(width * (np.clip(0.62 * size[1] / size[0], 0.15, 0.62) + 0.2 if self._flat else 0.75))
        plotter = pyvista.Plotter(
            shape=(rows, columns),
            off_screen=off_screen,
            window_size=[width * columns, height * rows],
            border=False,
        )
        for number, name in enumerate(names):
            plotter.subplot(*divmod(number, columns))
            self._draw(plotter, surface.copy(deep=False), name, limit)
            plotter.add_text(title or name.replace("_", " "), font_size=11, position="upper_edge")
            if self._flat:
                plotter.view_xy()
                plotter.enable_parallel_projection()
                plotter.camera.parallel_scale = max(size[1] / 0.68, size[0] / 0.64 * height / width) / 2
            else:
                plotter.view_vector((0.7, 1, 0.8))
                plotter.camera.zoom(0.9)
        return plotter

    def _draw(self, plotter: Any, surface: Any, name: str, limit: float) -> None:
        values = surface[name]
        limit = limit or float(np.abs(values).max()) or 1.0
        factor, label = scaled(limit, "", self._job["units"].get(name, "Pa"))
        surface["shown"] = factor * values
        signs, colours = {"pressure": ((-1, 1), "RdBu_r"), "peak_negative": ((-1, 0), "magma_r")}.get(
            name, ((0, 1), "magma")
        )
        bar = {
            "title": label.strip() + " " * self.names.index(name),  # VTK wants each its own
            "vertical": True,
            "position_x": 0.88,
            "position_y": 0.15,
            "height": 0.65,
            "width": 0.05,
        }
        bar |= {"title_font_size": 13, "label_font_size": 13, "fmt": "%.3g"}
        plotter.add_mesh(
            surface,
            scalars="shown",
            cmap=colours,
            clim=np.multiply(signs, factor * limit),
            lighting=False,
            scalar_bar_args=bar,
        )
        titles = {f"{axis}title": f"{axis} {self._unit}" for axis in "xyz"}
        plotter.show_bounds(
            bounds=np.round(surface.bounds, 6),
            location="outer",
            ticks="outside",
            font_size=12,
            fmt="%.3g",
            use_3d_text=False,
            show_zaxis=not self._flat,
            **titles,
        )
        for sensor, points in self._job["sensors"].items():
            placed = np.pad(np.array(points) * self._per_metre, [(0, 0), (0, 3 - len(points[0]))])
            if len(placed) > 1:
                plotter.add_points(placed, color="limegreen", point_size=5)
            plotter.add_point_labels(
                placed[-1:],
                [sensor],
                point_color="limegreen",
                point_size=9,
                font_size=13,
                always_visible=True,
                shape_color="white",
                shape_opacity=0.6,
                margin=1,
            )

    def picture(self, *arguments: Any, **options: Any) -> Image.Image:
        plotter = self.plotter(*arguments, **options)
        image = Image.fromarray(plotter.screenshot())
        plotter.close()
        return image


def main(job: dict[str, Any]) -> None:
    scene = Scene(job)
    surface = scene.surface()
    maps = [name for name in scene.names if name not in ("pressure", *job["units"])][:6]
    if job.get("window"):
        scene.plotter(surface, maps[:1] or ["pressure"], off_screen=False).show()
        return
    folder = Path(job["folder"])
    scene.picture(surface, ["pressure"], job["titles"][-1]).save(folder / "field.png")
    if maps:
        scene.picture(surface, maps).save(folder / "maps.png")
    if powers := [name for name in scene.names if name in job["units"]]:
        scene.picture(surface, powers).save(folder / "power.png")
    frames = [
        scene.picture(scene.surface(pyvista.read(file)), ["pressure"], title, job["limit"])
        for file, title in zip(job["frames"], job["titles"], strict=False)
    ]
    if frames:
        frames[0].save(folder / "field.gif", save_all=True, append_images=frames[1:], duration=120, loop=0)


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
