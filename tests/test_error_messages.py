"""Mistakes in Python, and unsuitable installations, get a message with the remedy."""

import math

import numpy as np
import pytest
from support import python, ramp_problem, run

import fem_westervelt as fw

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("change", "phrases"),
    [
        ("dolfinx.__version__ = '0.10.0'", ["DOLFINx 0.10.0", "0.11 is needed", "[binary]"]),
        ("dolfinx.default_scalar_type = complex", ["complex128", "real build"]),
    ],
)
def test_another_build_of_dolfinx_is_named(tmp_path, change, phrases):
    """The script also imports the two packages in the order that a user would."""
    script = f"import fem_westervelt.cli, dolfinx; {change}; raise SystemExit(fem_westervelt.cli.main())"
    outcome = run(python("-c", script, "simulate", fw.example("plane_wave") / "case.toml"), cwd=tmp_path)
    assert (outcome.returncode, "Traceback" in outcome.stderr) == (2, False), outcome.stderr
    assert all(phrase in outcome.stderr for phrase in phrases)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([object()], "file: must be the name"), (["a.msh", 1e-3], "unit: must"), (["a.msh", "m", "b.xdmf"], "comm: must")],
)
def test_read_mesh_names_the_argument_that_is_wrong(arguments, message):
    with pytest.raises(fw.InputError, match=message):
        fw.read_mesh(*arguments)


@pytest.mark.parametrize("f", [lambda p, slope: slope * p, lambda: 0, lambda p, *, slope: p, np.add, math.pow])
def test_f_takes_the_pressure_alone(f):
    with pytest.raises(fw.InputError, match=r"medium\.nonlinearity: .* only argument"):
        ramp_problem(f)


def test_f_may_have_arguments_with_defaults():
    assert fw.Nonlinearity(lambda p, slope=0.5: slope * p)(4) == 2
    assert fw.Nonlinearity(np.sin)(1) == fw.Nonlinearity(math.sin)(1) == pytest.approx(math.sin(1))


@pytest.mark.parametrize(
    ("drive", "message"),
    [(math.sin, "name the function's parameters"), (lambda t: math.sin(t), "fails on arrays")],
)
def test_a_drive_that_cannot_be_called_with_arrays_by_name(drive, message):
    with pytest.raises(fw.InputError, match=message):
        fw.simulate(ramp_problem("p/9", boundary={"left": {"type": "dirichlet", "pressure": drive}}))
