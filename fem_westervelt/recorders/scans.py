"""What a simulation gives along a hydrophone's scan."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..physics.averaging import amplitude_weights, first_settled_level, fundamental_frequency
from ..physics.beam_quantities import BeamQuantities, intensity_noise, peak
from ..physics.problem import Problem
from ..planning.sources import highest_scanned_frequency, scan_positions
from ..quantities.hydrophone_scan import HydrophoneScan
from ..quantities.scan_layout import coordinate_columns


@dataclass(frozen=True, eq=False)
class ScanProfile:
    """The beam along a scan.

    Attributes:
        points: The coordinates of the scan in metres, from its origin. Their shape is (points, 1 to 3).
        values: An array with an entry for each point, by the name of its quantity: "harmonic_1" and so on,
            "peak_positive" and "peak_negative" as in the maps, the fundamental's "phase" in radians, and "intensity".
            The harmonics need a frequency, and the intensity a density. It is empty if the run failed.
        positions: Where the points lie in the mesh, shape (points, dimension).
        traces: The pressure at each point at `Simulation.time`, shape (points, times).
    """

    points: Array
    values: dict[str, Array]
    positions: Array
    traces: Array


def require_measurable(problem: Problem, steps: int) -> None:
    """Refuse a run that is too short, or has too few steps, for the harmonics of its scans."""
    if not any(sensor.scan for sensor in problem.hydrophone.values()) or not fundamental_frequency(problem):
        return
    amplitude_weights(problem, np.linspace(0, problem.time.end, steps + 1))
    if 2 * highest_scanned_frequency(problem, measured=False) * problem.time.end >= steps:
        raise InputError("output.harmonics: the steps cannot resolve so many; lower it or raise mesh.max_frequency.")


def scan_traces(problem: Problem, records: dict[str, Array]) -> dict[str, ScanProfile]:
    """Return the profile of each scan without its values. `records` are those of `band_limited_traces`."""
    profiles = {}
    for name, sensor in problem.hydrophone.items():
        if sensor.scan:
            points = np.column_stack(list(coordinate_columns(sensor.scan.points, problem.mesh.dimension).values()))
            profiles[name] = ScanProfile(points, {}, scan_positions(problem, name), records[name].T)
    return profiles


def scan_values(problem: Problem, pressure: Array, impedances: Array) -> dict[str, Array]:
    """Return the `values` of a profile, from the pressure of shape (time levels, points) and ρc at each point."""
    beam, values, phase = BeamQuantities(problem, len(pressure) - 1), {}, {}
    if fundamental_frequency(problem):
        for harmonic in range(1, problem.output.harmonics + 1):
            # A linear wave may be sampled too coarsely for harmonics that it does not hold.
            is_resolved = harmonic <= beam.highest_harmonic
            values[f"harmonic_{harmonic}"] = np.abs(beam.harmonic(pressure, harmonic)) * is_resolved
        phase["phase"] = np.angle(beam.harmonic(pressure, 1))
    settled = pressure[first_settled_level(problem, len(pressure) - 1) :]
    values |= {"peak_positive": peak(settled), "peak_negative": -peak(-settled), **phase}
    if problem.medium.density is not None:
        values["intensity"] = beam.mean_square(pressure) / impedances
    return values


def noisy_values(profile: ScanProfile, impedances: Array, noise: float, random: np.random.Generator) -> HydrophoneScan:
    """Return a profile as measured values. Each pressure, and each part of the complex amplitude, has this noise."""
    exact, values = dict(profile.values), {}
    if "phase" in exact:
        amplitude = exact.pop("harmonic_1") * np.exp(1j * exact.pop("phase"))
        amplitude = random.normal(amplitude.real, noise) + 1j * random.normal(amplitude.imag, noise)
        values = {"amplitude": np.abs(amplitude), "phase": np.angle(amplitude)}
    for quantity, column in exact.items():
        level = intensity_noise(noise, column, impedances) if quantity == "intensity" else noise
        values[quantity] = np.abs(random.normal(column, level))  # A scan holds magnitudes.
    return HydrophoneScan(profile.points, values=values)
