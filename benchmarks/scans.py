"""Measure what a scan of 1,000 points adds to a solve by finite elements."""

from functools import partial

import numpy as np
from measure import row, seconds

import fem_westervelt as fw

AXIS = {"start": ["2 mm", 0], "end": ["60 mm", 0], "samples": 1000}
PLANE = fw.HydrophoneScan([(x, y) for x in np.linspace(0.02, 0.06, 50) for y in np.linspace(0, 0.006, 20)])
SCANS = {
    "on the axis": {"scan": AXIS},
    "on the axis, with a disc of 0.5 mm": {"scan": AXIS, "diameter": "0.5 mm"},
    "in a plane": {"scan": PLANE},
}


def beam_with(needle: dict[str, object]) -> fw.Problem:
    """Return `beam`, with a run that is long enough for every point."""
    problem = fw.read_case(fw.example("beam") / "case.toml", {"output.field": False, "time.end": "46 us"}).problem
    return problem.replace(hydrophone={"needle": needle})


def scan_cost() -> None:
    """Compare each scan with its farthest point alone, and with that point and the whole field."""
    point = beam_with({"position": ["60 mm", 0]})
    with_field = point.replace(output={"maps": False, "field": True})
    for name, needle in SCANS.items():
        problems = beam_with(needle), point, with_field
        of_scan, of_point, of_field = seconds(*(partial(fw.simulate, problem) for problem in problems))
        row(
            f"`beam` with a scan of 1,000 points {name}",
            f"{of_scan / of_field:.2f} solves of the whole field; {of_scan / of_point:.2f} of one point",
            "about 1",
            f"estimated error {fw.simulate(problems[0]).error_estimate:.1e}",
        )
