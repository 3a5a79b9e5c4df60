import re
import runpy

import numpy as np
import pytest
from scipy import ndimage
from scipy.integrate import quad
from support import ROOT, python, run

from fem_westervelt.parallel import WORLD


@pytest.fixture
def demo(tmp_path):
    def run_demo(name, pictures=(), ranks=1, arguments=()):
        outcome = run(python(ROOT / f"demos/{name}.py", *arguments, ranks=ranks), cwd=tmp_path)
        assert outcome.returncode == 0, outcome.stderr
        assert set(pictures) <= {path.stem for path in tmp_path.glob(f"results/{name}/*.png")}
        return {key: float(value) for key, value in re.findall(r"(?m)^(.+?) = (\S+)", outcome.stdout)}

    return run_demo


@pytest.mark.quick
def test_time_trace(demo):
    printed = demo("time_trace")
    assert printed["error"] < 1e-4
    assert printed["solves"] <= 6


def test_paper(demo):
    printed = demo("paper", ["figure_1", "figure_2", "figure_3", "fractional"])
    limits = {"time_trace": (1e-4, 1e-3), "final_time": (1e-3, 2e-3), "piecewise": (7e-4,), "fractional": (1e-3,)}
    assert len(printed) == 9
    for key, error in printed.items():
        assert error < limits[key.split()[0]]["newton" in key], key


def test_water_tank(demo):
    printed = demo("water_tank", ["nonlinearity", "fit", "convergence"])
    assert printed["b_over_a"] == pytest.approx(5.2, rel=0.01)
    assert printed["sound_speed"] == pytest.approx(1489.3, abs=0.1)


def test_focused_beam(demo):
    printed = demo("focused_beam", ["traces", "field", "maps"])
    # O'Neil's formula with the liver's loss gives 2.75 MPa at 18.3 mm. The liver transmits 1.061 times the
    # pressure, and refracts the 6.3 mm within it to 6.0 mm.
    assert printed["focal distance in mm"] == pytest.approx(18.0, abs=0.3)
    assert printed["harmonic_1 in MPa"] == pytest.approx(2.75 * 1.061, rel=0.02)
    assert 0.05 < printed["harmonic_2 in MPa"] / printed["harmonic_1 in MPa"] < 0.2


def test_therapy_at_a_fifth_of_its_frequency(demo):
    printed = demo("therapy", ["maps", "power", "traces"], arguments=[0.2])
    gain = 2e6 * np.pi * 0.2 / 1485 * (0.09 - np.sqrt(0.09**2 - 0.05**2))  # O'Neil's
    swing = printed["peak_positive in MPa"] - printed["peak_negative in MPa"]
    assert swing / 2 == pytest.approx(0.15 * gain, rel=0.03)


def test_liver_slab(demo):
    assert demo("liver_slab")["b_over_a"] == pytest.approx(7.28, rel=0.03)


def test_disc(demo):
    assert demo("disc", ["fit"])["error"] < 3e-2


def test_ball(demo):
    assert demo("ball", ["nonlinearity", "field"], ranks=2)["error"] < 2e-2


def test_dolfinx_mesh(demo):
    assert demo("dolfinx_mesh", ["dolfinx_mesh"])["error"] < 1e-3


def test_ct_slice(demo):
    printed = demo("ct_slice", ["ct_slice"])
    # An arc of radius R and angle θ gains θ √(R/λ) at its centre, and slightly more just before it.
    gain = 2 * np.arcsin(18 / 40) * np.sqrt(40 / 3)
    assert printed["water: peak in kPa"] == pytest.approx(60 * gain, rel=0.03)
    # Plane waves cross each row of voxels in the beam, in thin slices since the medium is linear between the centres.
    script, thickness = runpy.run_path(str(ROOT / "demos/ct_slice.py")), 5e-4 / 8
    speeds, densities, losses = (
        ndimage.zoom(image, (8, 1), order=1, mode="nearest", grid_mode=True)
        for image in script["acoustic_properties"](script["synthetic_slice"]()[::-1, 24:72])
    )
    pressure, velocity = 1, 1 / 1.5e6
    for speed, density, loss in zip(speeds, densities, losses, strict=True):
        wavenumber = np.pi * 1e6 / speed - 1j * loss * 100 * np.log(10) / 20
        cos, sin = np.cos(thickness * wavenumber), np.sin(thickness * wavenumber)
        impedance = density * np.pi * 1e6 / wavenumber
        behind = pressure
        pressure, velocity = (
            cos * behind + 1j * sin * impedance * velocity,
            cos * velocity + 1j * sin * behind / impedance,
        )
    # The peak is above their sum at the old focus, and below their sum if they were all in phase. Those differ by 30 %.
    transmitted = 2 / (pressure + 1.5e6 * velocity)
    ratio = printed["skull: peak in kPa"] / printed["water: peak in kPa"]
    assert abs(transmitted.mean()) < ratio < abs(transmitted).mean()


def test_phantom(demo):
    printed = demo("phantom", arguments=["edges"])
    assert printed["edges: error"] < 0.06 and printed["edges: within two deviations"] > 0.9
    for region, true in (("inclusion", 10.5), ("body", 7), ("water", 5)):
        assert printed[f"edges: {region}"] == pytest.approx(true, rel=0.03)


def test_kappa(demo):
    printed = demo("kappa", ["kappa"])
    assert printed["error of smooth with 0.1% noise"] < 0.06 and printed["error of smooth with 1.0% noise"] < 0.1
    assert len(printed) == 8
    for key, figure in printed.items():
        assert figure < 0.15 if key.startswith("error") else figure > 0.85, key


def test_heating(demo):
    printed = demo("heating", ["heating"])
    # The focal pressure is that of the focused beam above at 1.2 times the drive, and a plane wave loses α p² / ρc.
    power = 6.915 * (1.2 * 2.75e6 * 1.061) ** 2 / (1078.75 * 1585.7)
    assert printed["greatest absorbed power in W/cm³"] == pytest.approx(power / 1e6, rel=0.04)
    # A long Gaussian beam of the same -6 dB width, 1.41 wavelengths for this bowl, heats almost alike.
    radius = 0.705 * 1.524e-3 / np.sqrt(np.log(4))
    rise = gaussian_heating(power, radius, dimension=2, time=8)
    assert printed["greatest temperature in °C"] - 37 == pytest.approx(rise, rel=0.1)
    assert 0 < printed["lesion width in mm"] < printed["lesion length in mm"] / 3


def gaussian_heating(power, radius, dimension, time, heating=np.inf):
    """Return the exact rise of temperature at the centre of the source power × exp(-r² / radius²), in liver."""
    capacity = 1079 * 3540
    diffusivity, perfusion = 0.52 / capacity, 1060 * 3617 * 0.01 / capacity

    def response(age):
        return np.exp(-perfusion * age) * (1 + 4 * diffusivity * age / radius**2) ** (-dimension / 2)

    return power / capacity * quad(response, max(time - heating, 0), time)[0]


@pytest.mark.parametrize(("axisymmetric", "cooling"), [(False, 0), (True, 50)])
def test_the_bioheat_solver_on_a_gaussian_source(axisymmetric, cooling):
    demo = runpy.run_path(str(ROOT / "demos/heating.py"))
    fem, mesh = demo["fem"], demo["mesh"]
    quadrant = mesh.create_unit_square(WORLD, 24, 24)
    quadrant.geometry.x[:] = 0.03 * quadrant.geometry.x**1.5  # The cells are finest at the source.
    power, space = fem.Function(fem.functionspace(quadrant, ("DG", 2))), fem.functionspace(quadrant, ("Lagrange", 2))
    power.interpolate(lambda x: 2e6 * np.exp(-(x[0] ** 2 + x[1] ** 2) / 4e-3**2))
    temperature, dose, _ = demo["bioheat"](space, power, demo["Tissue"](), 1, 150, cooling, axisymmetric)
    centre = np.linalg.norm(space.tabulate_dof_coordinates(), axis=1).argmin()

    def exact(time):
        return 37 + gaussian_heating(2e6, 4e-3, 3 if axisymmetric else 2, time, heating=150)

    assert temperature.x.array[centre] == pytest.approx(exact(200) if axisymmetric else 54.639, abs=0.02)
    temperatures = np.array([exact(time) for time in np.arange(0.05, 150 + cooling, 0.1)])
    minutes = 0.1 / 60 * np.sum(np.where(temperatures > 43, 2.0, 4.0) ** (temperatures - 43))
    assert dose.x.array[centre] == pytest.approx(minutes, rel=0.01)
