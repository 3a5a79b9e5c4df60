"""Map B/A in a phantom of 28 wavelengths, and in a twin with other inclusions.

PHANTOM names the folder of the measured case, whose data come from a k-space solver. Without it, a copy of that phantom
is simulated here. The twins are always simulated here, which takes a few minutes.
"""

import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from beam import time_k_wave
from measure import call_in_subprocess, peak_bytes, relative_error, row
from phantoms import Disc, Phantom, write_case

import fem_westervelt as fw

PHANTOMS = {
    "phantom": Phantom(
        Disc(0, 0, 11, 7.3, 1505), {"fat": Disc(-4, 3, 3.5, 10, 1485), "cyst": Disc(4.5, -3, 3, 5.5, 1505)}
    ),
    "twin": Phantom(
        Disc(0, 0, 11, 6.5, 1510),
        {"a": Disc(3, 5, 3, 9.5, 1480), "b": Disc(-4, -3, 4, 8.5, 1525), "c": Disc(5.5, -4, 2.5, 5, 1495)},
    ),
}
UNKNOWN_SPEED = {"medium.sound_speed": {"unknown": True, "mean": 1490, "std": 20, "where": "hypot(x, y) < 0.013"}}
EDGES = {"medium.b_over_a.prior": "edges"}
FINE_PIXELS = {"medium.b_over_a.pixel_size": "0.23 mm"}


def fit(name: str, case_file: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """Reconstruct a phantom, and return the cost and the errors."""
    start, phantom = time.perf_counter(), PHANTOMS[name]
    case = fw.read_case(case_file, overrides)
    fitted = fw.reconstruct(case.problem, case.method).maps["medium.b_over_a"]
    figures = {"seconds": time.perf_counter() - start, "cpu": time.process_time(), "bytes": peak_bytes()}
    value, std = fitted.value[fitted.is_fitted], fitted.std[fitted.is_fitted]
    exact = phantom.truth("b_over_a", fitted.points[fitted.is_fitted])
    means = {region: fitted.mean_over(where)[0] / true - 1 for region, (where, true) in phantom.regions().items()}
    accuracy = (
        f"{len(value):,} pixels; L2 error {relative_error(value, exact):.1%}; "
        f"{np.mean(np.abs(value - exact) < 2 * std):.1%} within two deviations, whose median is {np.median(std):.2f}; "
        f"region means {', '.join(f'{region} {error:+.1%}' for region, error in means.items())}"
    )
    return figures | {"accuracy": accuracy}


def _report(what: str, figures: dict[str, Any], run_seconds: float, target: str) -> None:
    cost = f"{figures['seconds'] / run_seconds:.1f} runs ({figures['seconds']:.0f} s); {figures['bytes'] / 1e9:.2f} GB"
    row(what, cost, target, figures["accuracy"])


def _case_file(name: str, scratch: str) -> str:
    folder = os.environ.get("PHANTOM") if name == "phantom" else None
    return str(Path(folder).resolve() / "case.toml" if folder else write_case(PHANTOMS[name], Path(scratch)))


def _accuracies(name: str) -> None:
    run_seconds = time_k_wave(3e-3)["whole"]
    with tempfile.TemporaryDirectory() as scratch:
        case_file = _case_file(name, scratch)
        for what, overrides, target in (
            (f"`{name}`, a map of B/A", {}, "≤ 40 runs, 2 GB; L2 11 %; means 5 %; 85 % within two deviations"),
            ("... with edges", EDGES, ""),
            ("... with the sound speed unknown", UNKNOWN_SPEED, "means 10 %"),
        ):
            _report(what, call_in_subprocess("maps", "fit", name, case_file, overrides), run_seconds, target)


def phantom() -> None:
    _accuracies("phantom")


def twin() -> None:
    _accuracies("twin")


def map_scaling() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        case_file = _case_file("phantom", scratch)
        base = call_in_subprocess("maps", "fit", "phantom", case_file, {})
        for what, overrides, ranks in (("ten times the pixels", FINE_PIXELS, 1), ("two ranks", {}, 2)):
            figures = call_in_subprocess("maps", "fit", "phantom", case_file, overrides, ranks=ranks)
            cost = f"{figures['seconds'] / base['seconds']:.2f} times the time; {figures['bytes'] / 1e9:.2f} GB a rank"
            row(f"`phantom` with {what}", cost, "", figures["accuracy"])
