"""A curved transducer fires through a skull, whose sound speed, density and loss come from a synthetic CT slice."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI
from scipy import ndimage

import fem_westervelt as fw

VOXEL = 0.5e-3  # m
ORIGIN = np.array([-4e-3, -24e-3])  # the lower corner of the slice, in m
SHAPE = (128, 96)
FREQUENCY = 500e3  # Hz
FOCAL_LENGTH, DIAMETER = 40e-3, 36e-3  # m


def synthetic_slice():
    """Return Hounsfield units, indexed by x and y: an arc of skull with two dense tables and porous bone between."""
    random = np.random.default_rng(1)
    x, y = ORIGIN[:, None, None] + VOXEL * (np.indices(SHAPE) + 0.5)
    depth = 0.070 - np.hypot(x - 0.083, y - 0.008)  # below the outer surface
    thickness = 6e-3 + 1.5e-3 * np.sin(y / 9e-3)
    pores = ndimage.gaussian_filter(random.normal(size=SHAPE), 1)
    is_porous = (depth > 1.6e-3) & (depth < thickness - 1.2e-3)
    bone = np.where(is_porous, 900 + 250 * pores / pores.std(), 1800)
    hounsfield = np.where(depth < 0, 0, np.where(depth < thickness, bone, 35))
    # A scanner blurs the image, and adds noise.
    return ndimage.gaussian_filter(hounsfield, 0.7) + random.normal(0, 10, SHAPE)


def acoustic_properties(hounsfield):
    """Return c in m/s, ρ in kg/m³ and α in dB/cm at 500 kHz, after Yaakub et al., Brain Stimulation 16:75 (2023).

    Whatever is below 300 HU counts as water. That includes the air around a head, where the coupling water will be.
    """
    is_bone, clipped = hounsfield >= 300, np.clip(hounsfield, 300, 2000)
    solid = is_bone * clipped / 2000
    attenuation = is_bone * (4 + (8.7 - 4) * np.sqrt((2000 - clipped) / (2000 - 300)))
    return 1500 + (3100 - 1500) * solid, 1000 + (1900 - 1000) * solid, attenuation


def beam_through(medium):
    arc = {"diameter": DIAMETER, "radius_of_curvature": FOCAL_LENGTH, "pressure": "60 kPa", "frequency": FREQUENCY}
    problem = fw.Problem(
        mesh=fw.Mesh(rectangle=[ORIGIN, ORIGIN + VOXEL * np.array(SHAPE)], accuracy=0.02),
        medium=medium,
        transducer={"arc": fw.Transducer(centre=[0, 0], direction=[1, 0], **arc)},
        boundary={side: fw.Boundary(type="absorbing") for side in ("left", "right", "bottom", "top")},
        time={"end": "steady"},
        output={"harmonics": 1},
    )
    return fw.simulate(problem)


def main():
    hounsfield = synthetic_slice()
    speed, density, attenuation = acoustic_properties(hounsfield)
    place = {"voxel_size": VOXEL, "origin": ORIGIN}
    head = fw.Medium(
        sound_speed={"values": speed, **place},
        density={"values": density, **place},
        attenuation={"values": attenuation, "unit": "dB/cm", **place},
        attenuation_frequency=FREQUENCY,
        attenuation_power=1.43,
    )
    beams = {"water": beam_through(fw.Medium(sound_speed=1500, density=1000)), "skull": beam_through(head)}
    if MPI.COMM_WORLD.rank == 0:
        report(hounsfield, beams)


def report(hounsfield, beams):
    """Draw the slice, both beams and the absorbed power, and print the peak behind the skull."""
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    x, y = 1e3 * (ORIGIN[:, None, None] + VOXEL * (np.indices(SHAPE) + 0.5))
    figure.colorbar(axes[0].pcolormesh(x, y, hounsfield, cmap="gray"), label="CT (HU)")
    amplitudes = {name: 1e-3 * beam.field.values["harmonic_1"] for name, beam in beams.items()}
    scale = np.linspace(0, max(values.max() for values in amplitudes.values()), 33)
    panels = [
        (beams["skull"], 1e-6 * beams["skull"].field.values["absorbed_power"], 32, "absorbed power (W/cm³)"),
        (beams["water"], amplitudes["water"], scale, "amplitude in water (kPa)"),
        (beams["skull"], amplitudes["skull"], scale, "amplitude with the skull (kPa)"),
    ]
    for panel, (beam, values, levels, label) in zip(axes[1:], panels, strict=True):
        contours = panel.tricontourf(*(1e3 * beam.field.points.T), values, levels, cmap="magma")
        figure.colorbar(contours, label=label, format="%.3g", ticks=MaxNLocator(5))
        if beam is beams["skull"]:
            panel.contour(x, y, hounsfield, [300], colors="cyan", linewidths=0.6)
    for panel in axes:
        panel.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
        panel.label_outer()
    Path("results/ct_slice").mkdir(parents=True, exist_ok=True)
    figure.savefig("results/ct_slice/ct_slice.png")

    for name, beam in beams.items():
        behind_skull = np.where(beam.field.points[:, 0] > 0.028, amplitudes[name], 0)
        x_peak, y_peak = 1e3 * beam.field.points[behind_skull.argmax()]
        print(f"{name}: peak in kPa = {behind_skull.max():.0f}")
        print(f"{name}: its x in mm = {x_peak:.1f}\n{name}: its y in mm = {y_peak:.1f}")


if __name__ == "__main__":
    main()
