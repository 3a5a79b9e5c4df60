"""Bad input gets exit 2 and one message; a failed computation gets exit 3 and keeps what it had."""

import resource

import numpy as np
import pytest
from support import ENVIRONMENT, command, example, ramp_problem, set_flags, summary

import fem_westervelt as fw
from fem_westervelt.cli import main


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("plane_wave", "medium.sound_sped=1", "medium.sound_sped: unknown key. Did you mean 'sound_speed'?"),
        ("plane_wave", "meduim.density=1", "Did you mean 'medium'?"),
        ("plane_wave", "mesh.fiel=a.msh", "Did you mean 'file'?"),
        ("plane_wave", "medium.sound_speed=3 kg", "medium.sound_speed: 'kg' has the wrong dimension"),
        ("plane_wave", "medium.sound_speed=-1", "medium.sound_speed: must be greater than 0"),
        ("plane_wave", "medium.sound_speed=nan", "medium.sound_speed"),
        ("plane_wave", "medium.sound_speed=true", "medium.sound_speed"),
        ("plane_wave", "medium.sound_speed=1 m**9**9**9/s", "cannot read the unit"),
        ("plane_wave", "medium.sound_speed=", "medium.sound_speed: is missing"),
        ("plane_wave", "medium.density=", "medium.density"),
        ("plane_wave", "medium.nonlinearity=p", "not both"),
        ("plane_wave", "medium.material=livre", "Did you mean 'liver'?"),
        ("plane_wave", "medium.fractional_order=0.5", "needs diffusivity"),
        ("plane_wave", "medium=3", "medium: must be a table"),
        ("plane_wave", "boundary.left.pressure=sin(w*t)", "boundary.left.pressure: the formula does not know 'w'"),
        ("plane_wave", "boundary.left.pressure=y*t", "uses y, but the mesh is 1D"),
        ("plane_wave", "boundary.left.pressure=1/t", "not finite at t = 0"),
        ("plane_wave", "boundary.right.pressure=1", 'belongs to type = "dirichlet"'),
        ("plane_wave", "boundary.top.type=neumann", "Known: left, right."),
        ("plane_wave", "hydrophone.far.position=[0.5]", "hydrophone.far: the point [0.5] lies outside"),
        ("plane_wave", "hydrophone.far.position=[0, 0]", "give 1 coordinate"),
        ("plane_wave", "hydrophone.a/b.position=[0]", "cannot be a file name"),
        ("plane_wave", "hydrophone.@SUM(1).position=[0]", "cannot be a file name"),
        ("plane_wave", "hydrophone.Time.position=[0]", "has this name"),
        ("plane_wave", "mesh.cells=2.5", "mesh.cells: must be a whole number"),
        ("plane_wave", "mesh.interval=[1, 0]", "lower end"),
        ("plane_wave", "time.end=44", "Were microseconds typed as seconds?"),
        ("plane_wave", "time={end = 44e-6, steps = 100, scheme = 'explicit'}", "unstable with 100 steps"),
        ("plane_wave", "output.noise_seed=1", "no sensor states its noise"),
        ("plane_wave", "solver.petsc_options.pc_tpye=lu", "pc_tpye: PETSc did not use it"),
        ("plane_wave", "solver.petsc_options.pc_type=magic", "PETSc refused"),
        ("plane_wave", "format_version=2", "upgrade"),
        ("plane_wave", "steps", "KEY=VALUE"),
        ("piston", "mesh.rectangle=[[0, 0], [120, 35]]", "were millimetres typed as metres?"),
        ("piston", "boundary.bottom.type=dirichlet", "this is the axis"),
        ("piston", "boundary.left.type=dirichlet", "rigid baffle"),
        ("piston", "transducer.piston.centre=[0.05, 0]", "does not lie on the boundary"),
        ("piston", "transducer.piston.pressure=1", "exactly one of velocity, pressure and power"),
        ("piston", "hydrophone.x20.position=[0.122, 0]", "hydrophone.x20"),
        ("disc", "mesh.max_frequency=1 MHz", 'add unit = "mm"'),
        ("disc", "boundary.rim.type=absorbing", "flat, outermost sides"),
        ("disc", "boundary.edge.type=neumann", "Known: rim."),
        ("water_tank", "hydrophone.far.data=for.csv", "no such file. Did you mean 'far.csv'?"),
        ("water_tank", "hydrophone.far.sensitivty=1", "Did you mean 'sensitivity'?"),
        ("water_tank", "hydrophone.far.sensitivity=1e-7", "is in Pa already"),
        ("water_tank", "reconstruction.method=anderson", 'use method = "newton"'),
        ("water_tank", "reconstruction.also_fit=[speed]", "Did you mean 'sound_speed'?"),
    ],
)
def test_refusals(tmp_path, capsys, name, setting, message):
    status = main(["simulate", str(fw.example(name) / "case.toml"), "--out", str(tmp_path / "out"), "--set", setting])
    stderr = capsys.readouterr().err
    assert (status, stderr.count("\n")) == (2, 1)
    assert message in stderr
    assert not (tmp_path / "out").exists()


def test_a_case_saved_on_windows(tmp_path):
    (tmp_path / "tank data").mkdir()
    (tmp_path / "tank data/tip.csv").write_bytes((fw.example("time_trace") / "tip.csv").read_bytes())
    text = "# 20 °C\n" + (fw.example("time_trace") / "case.toml").read_text().replace(
        '"tip.csv"', '"tank data\\tip.csv"'
    )
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert fw.read_case(tmp_path / "case.toml").problem.hydrophone["tip"].data.values[-1] == 0.9909538621


def test_a_memory_cap_is_respected(tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)

    case = fw.example("piston") / "case.toml"
    outcome = command("simulate", case, "--out", tmp_path, "--set", "mesh.cells=1200", preexec_fn=cap)
    assert outcome.returncode == 2
    assert "there are 3 GB" in outcome.stderr


def test_a_missing_compiler_is_named(tmp_path):
    environment = ENVIRONMENT | {"CC": "no-such-cc", "XDG_CACHE_HOME": str(tmp_path)}
    outcome = command("simulate", fw.example("plane_wave") / "case.toml", "--out", tmp_path / "out", env=environment)
    assert (outcome.returncode, "C compiler 'no-such-cc' was not found" in outcome.stderr) == (2, True)


@pytest.mark.quick
@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
@pytest.mark.parametrize(("f", "message"), [("2*p", "nears 0"), ("0.1 * sqrt(0.3 - p)", "not finite for p = 0.3")])
def test_a_failure_says_when_and_where_and_keeps_the_traces(tmp_path, capsys, scheme, f, message):
    settings = [f"medium.nonlinearity={f}", f"time.scheme={scheme}", "mesh.cells=3", "medium.diffusivity=0.01"]
    arguments = set_flags(*settings)
    assert main(["simulate", str(fw.example("time_trace") / "case.toml"), "--out", str(tmp_path), *arguments]) == 3
    stderr = capsys.readouterr().err
    assert message in stderr and "at t = 0." in stderr and "position (" in stderr
    time, tip = np.loadtxt(tmp_path / "traces.csv", delimiter=",", skiprows=1).T
    assert 0.2 < time[-1] < 0.4 and np.isfinite(tip).all()
    assert summary(tmp_path)["complete"] is False


@pytest.mark.quick
def test_petsc_options_are_honoured():
    plain = fw.simulate(ramp_problem("p/5")).traces["tip"]
    options = {"ksp_type": "bcgs", "pc_type": "ilu", "snes_linesearch_type": "bt"}
    assert fw.simulate(ramp_problem("p/5", solver={"petsc_options": options})).traces["tip"] == pytest.approx(plain)
    with pytest.raises(fw.ComputationError, match=r"SNES failed \(DIVERGED_MAX_IT\) at t = 0.01"):
        fw.simulate(ramp_problem("p/5", solver={"petsc_options": {"snes_max_it": 1}}))


def test_a_table_that_is_too_short_warns():
    problem = ramp_problem(fw.Nonlinearity.table([0, 0.5], [0, 0.05]))
    assert "table of f" in fw.simulate(problem).warnings[0]


def test_the_api_names_the_key_too():
    with pytest.raises(fw.InputError, match=r"^time\.steps: must be a whole number"):
        example("plane_wave").problem.replace(time={"end": 1, "steps": 0})


@pytest.mark.parametrize("wanted", [True, False])
def test_a_petsc_monitor_is_switched_by_true_and_false(capfd, wanted):
    fw.simulate(ramp_problem("p/5", steps=2, solver={"petsc_options": {"snes_monitor": wanted}}))
    assert ("SNES Function norm" in capfd.readouterr().out) == wanted
