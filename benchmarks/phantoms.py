"""Phantoms of discs, and cases with synthetic data for them. `python phantoms.py FOLDER` writes the example again."""

import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fem_westervelt as fw
from fem_westervelt.arrays import Array

WATER_B_OVER_A, WATER_SPEED, EDGE = 5, 1490, 0.25  # An edge is tanh(distance / EDGE) in mm, so 0.5 mm wide.
_CASE = """\
# A map of B/A in a phantom, from {shots} directions.
# A strip fires across it, and a line of {receivers} receivers listens.
# The data were simulated on a finer mesh, with {noise:g} kPa of noise.
# B/A was {values}.
[mesh]
rectangle = [["-{half_tank} mm", "-{half_tank} mm"], ["{half_tank} mm", "{half_tank} mm"]]
accuracy = 0.01

[medium]
sound_speed = "{speed}"
density = "998 kg/m^3"

[medium.b_over_a]
unknown = true
mean = 5
std = 2
where = "hypot(x, y) < {radius:g}"
{regions}

[transducer.strip]
width = "{width:g} mm"
pressure = "{pressure:g} MPa"
frequency = "1 MHz"
cycles = 4
ramp = 1.5

[boundary]
left.type = "absorbing"
right.type = "absorbing"
bottom.type = "absorbing"
top.type = "absorbing"

[time]
end = "{end:g} us"
"""
_SHOT = """
[shot.at_{name}]
transducer.strip.centre = [{centre}]
transducer.strip.direction = {direction}
hydrophone.line.scan = "shots/{name}_points.csv"
"""


def _signed(number: float) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number):g}"


class Disc(NamedTuple):
    """A disc in mm, with its B/A and its sound speed in m/s."""

    x: float
    y: float
    radius: float
    b_over_a: float
    sound_speed: float

    @property
    def distance(self) -> str:
        """A formula for the distance from its centre in metres."""
        x, y = (f"{axis} {_signed(-at / 1e3)}" if at else axis for axis, at in (("x", self.x), ("y", self.y)))
        return f"hypot({x}, {y})"


@dataclass(frozen=True)
class Phantom:
    """A body with inclusions in water, and its measurement. The units are mm, MPa and, for the noise, kPa."""

    body: Disc
    inclusions: dict[str, Disc]
    shots: int = 12
    receivers: int = 33
    pressure: float = 1.0
    noise: float = 10.0

    def formula(self, key: str) -> str:
        """Return B/A or the sound speed as a formula of x and y."""
        water, body = {"b_over_a": WATER_B_OVER_A, "sound_speed": WATER_SPEED}[key], getattr(self.body, key)
        steps = [(self.body, body - water), *((disc, getattr(disc, key) - body) for disc in self.inclusions.values())]
        terms = [
            f"{_signed(step / 2)} * (1 - tanh(({disc.distance} - {disc.radius / 1e3:g}) / {EDGE / 1e3:g}))"
            for disc, step in steps
        ]
        return " ".join([str(water), *terms])

    def truth(self, key: str, points: Array) -> Array:
        return fw.Medium(sound_speed=self.formula("sound_speed"), density=998, b_over_a=self.formula("b_over_a")).at(
            key, points
        )

    def regions(self) -> dict[str, tuple[str, float]]:
        """Return the formula of each region, 1 mm clear of its edges, and its B/A."""
        regions = {
            name: (f"{disc.distance} < {(disc.radius - 1) / 1e3:g}", disc.b_over_a)
            for name, disc in self.inclusions.items()
        }
        clear = [f"({disc.distance} > {(disc.radius + 1) / 1e3:g})" for disc in self.inclusions.values()]
        body = " * ".join([f"({self.body.distance} < {(self.body.radius - 1) / 1e3:g})", *clear])
        water = f"{self.body.distance} > {(self.body.radius + 1) / 1e3:g}"
        return regions | {"body": (body, self.body.b_over_a), "water": (water, WATER_B_OVER_A)}


EXAMPLE = Phantom(Disc(0, 0, 5.5, 7, 1500), {"inclusion": Disc(-1.5, 1.5, 2.2, 10.5, 1485)}, 6, 17, 1.5, 5)


def write_case(phantom: Phantom, folder: Path, accuracy: float = 3e-3) -> Path:
    """Simulate each shot with finite elements at a high accuracy, add noise, and return the case that fits B/A."""
    radius = phantom.body.radius + 2  # The map is fitted within it, and the strip and the receivers stand 2 mm beyond.
    distance, half_tank = radius + 2, round(np.hypot(radius, radius + 2) + 1)
    times = np.round(2e3 * distance / WATER_SPEED - 1 + np.arange(110) / 16, 4)  # in µs
    angles = {f"{angle:03.0f}": np.radians(angle) for angle in np.arange(phantom.shots) * 180 / phantom.shots}
    regions = "\n".join(f'regions.{name} = "{formula}"' for name, (formula, _) in phantom.regions().items())
    text = _CASE.format(
        **vars(phantom),
        half_tank=half_tank,
        width=2 * radius,
        radius=radius / 1e3,
        regions=regions,
        end=np.ceil(times[-1]),
        speed=phantom.formula("sound_speed"),
        values=", ".join(f"{value:g} in the {name}" for name, (_, value) in phantom.regions().items()),
    )
    (folder / "shots").mkdir(parents=True, exist_ok=True)
    channels = [f"r{index:02d}" for index in range(phantom.receivers)]
    points = {}
    for name, angle in angles.items():
        along, across = np.array([np.cos(angle), np.sin(angle)]).round(7), np.array([-np.sin(angle), np.cos(angle)])
        points[name] = (
            distance * along + np.outer(np.linspace(1 - radius, radius - 1, phantom.receivers), across)
        ).round(4)
        rows = [
            f"{x:z.4f},{y:z.4f},{name}.csv,{channel}\n" for (x, y), channel in zip(points[name], channels, strict=True)
        ]
        (folder / f"shots/{name}_points.csv").write_text("".join(["x (mm),y (mm),file,channel\n", *rows]))
        centre = ", ".join(f'"{coordinate:z.6g} mm"' for coordinate in -distance * along)
        text += _SHOT.format(name=name, centre=centre, direction=(along + 0.0).tolist())
    (case := folder / "case.toml").write_text(text)

    generator = np.random.default_rng(0)
    tables = tomllib.loads(text)
    tables["medium"]["b_over_a"], tables["mesh"]["accuracy"] = phantom.formula("b_over_a"), accuracy
    for name, shot in zip(angles, tables.pop("shot").values(), strict=True):
        strip = tables["transducer"]["strip"] | shot["transducer"]["strip"]
        receivers = {
            channel: {"position": (1e-3 * point).tolist()}
            for channel, point in zip(channels, points[name], strict=True)
        }
        keys = {
            "transducer": {"strip": strip},
            "hydrophone": receivers,
            "output": {"maps": False, "error_estimate": False},
        }
        made = fw.simulate(fw.Problem(**tables | keys))
        traces = np.array([fw.Trace(made.time, made.traces[channel])(1e-6 * times) for channel in channels]).T
        table = np.c_[times, generator.normal(traces / 1e3, phantom.noise)]
        header = ",".join(["time (us)", *(f"{channel} (kPa)" for channel in channels)])
        np.savetxt(
            folder / f"shots/{name}.csv", table, ["%g"] + ["%.0f"] * len(channels), ",", header=header, comments=""
        )
    return case


if __name__ == "__main__":
    write_case(EXAMPLE, Path(sys.argv[1]), accuracy=1e-3)
