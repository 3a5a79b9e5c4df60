"""What a user sees of the public names from Python, and the input that only Python can give."""

import inspect
import pydoc
import re

import numpy as np
import pytest
from support import WATER, ramp_problem

import fem_westervelt as fw
from fem_westervelt.io.instruments.trace_file import TraceFile
from fem_westervelt.parallel import MPI
from fem_westervelt.physics.fingerprint import fingerprint
from fem_westervelt.quantities.description import Description

PUBLIC = {name: getattr(fw, name) for name in fw.__all__ if not name.endswith("Error")}
TABLES = [kind for kind in PUBLIC.values() if isinstance(kind, type) and issubclass(kind, Description)]


@pytest.mark.quick
def test_help_is_short_and_no_signature_hides_its_keys():
    for name, public in PUBLIC.items():
        kinds = {parameter.kind for parameter in inspect.signature(public).parameters.values()}
        assert not kinds & {inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL}, name
        text = pydoc.plain(pydoc.render_doc(public))
        assert len(text.splitlines()) < 100 and "model_dump" not in text and "Annotated" not in text, name


@pytest.mark.parametrize("table", TABLES)
def test_a_signature_has_the_keys_that_are_accepted_and_help_explains_them(table):
    with pytest.raises(fw.InputError) as refusal:
        table(no_such_key=1)
    known = set(str(refusal.value).rpartition("Known: ")[2].rstrip(".").split(", "))
    keys = inspect.signature(table).parameters
    assert set(keys) == known - set(table.hidden_keys)
    assert [key for key in keys if not re.search(rf"\b{key}\b", table.__doc__)] == []


def test_a_signature_shows_what_may_be_written():
    medium = fw.Medium(material="water")  # This builds the class, at which pydantic assigns a signature of its own.
    varying = "float | str | Callable | dict"
    assert f"sound_speed: {varying} = ..., density: {varying} | None = None" in str(inspect.signature(fw.Medium))
    assert "type: Literal['dirichlet', " in str(inspect.signature(fw.Boundary))
    assert "region: dict[str, Region | dict] = {}" in str(inspect.signature(fw.Problem))
    with pytest.raises(TypeError, match="type"):
        inspect.signature(fw.Boundary).bind(pressure=1)
    with pytest.raises(TypeError, match="Medium takes its keys by name: material, "):
        fw.Medium(1500)
    assert list(inspect.signature(fw.read_trace).parameters) == list(TraceFile.model_fields)
    assert {"sound_speed", "replace"} <= set(dir(medium)) and "model_dump" not in dir(medium)
    assert (
        repr(fw.Medium(sound_speed=1, nonlinearity="p/5"))
        == "Medium(sound_speed=1.0, nonlinearity=Nonlinearity('p/5'))"
    )


def test_a_whole_number_is_the_name_of_a_tag():
    from fem_westervelt.fem.dolfinx_build import dolfinx

    line = dolfinx.mesh.create_interval(MPI.COMM_SELF, 4, [0, 0.004])
    line.topology.create_connectivity(0, 1)
    cells = dolfinx.mesh.meshtags(line, 1, np.arange(4), np.array([2, 2, 3, 3], dtype=np.int32))
    ends = dolfinx.mesh.meshtags(line, 0, dolfinx.mesh.exterior_facet_indices(line.topology), np.int32([1, 4]))
    common = {"mesh": fw.Mesh.from_dolfinx(line, cells, ends), "medium": WATER, "time": {"end": 1e-6}}

    def tagged(name):
        return fw.Problem(
            **common,
            region={name(2): WATER},
            boundary={name(4): {"type": "impedance"}},
            transducer={"face": fw.Transducer(boundary=name(1), frequency=1e6, pressure=1e3)},
            shot={name(7): {"region": {name(2): {"density": 1100}}, "boundary.4.impedance": 2e6}},
        ).replace(region={name(2): WATER | {"sound_speed": 1600}})

    assert fingerprint(tagged(int)) == fingerprint(tagged(np.int32)) == fingerprint(tagged(str))
    assert tagged(int).shots["7"].region["2"] == fw.Region(sound_speed=1600, density=1100)
    assert fw.Newton(region=2).region == "2"
    for boundary, message in [
        ({5: {"type": "neumann"}}, "boundary.5: the mesh has no boundary '5'"),
        ({1: {"type": "neumann"}, "1": {"type": "dirichlet"}}, "boundary.1: is given both"),
        ({True: {"type": "neumann"}}, "boundary: a name must be a string or a whole number"),
    ]:
        with pytest.raises(fw.InputError, match=message):
            fw.Problem(**common, boundary=boundary)


def _beam_with(apodisation):
    face = {"boundary": "left", "centre": [0, 0], "diameter": 0.002, "frequency": 1e6, "pressure": 1e3}
    return fw.Problem(
        mesh={"rectangle": [[0, 0], [0.002, 0.002]], "axisymmetric": True},
        medium=WATER,
        time={"end": 1e-6},
        transducer={"face": face | {"apodisation": apodisation}},
    )


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: fw.Medium(sound_speed=1, nonlinearity=lambda p: (0.1 + 0.1j) * p),
        lambda: fw.Nonlinearity(lambda p: complex(0, p)),
        lambda: fw.Nonlinearity(np.complex128(0.1j)),
        lambda: fw.Nonlinearity(np.emath.arcsin)(2.0),
        lambda: fw.Nonlinearity.table([0, 1], np.array([0, 0.1j])),
        lambda: fw.Trace([0, 1], np.array([0, 1j])),
        lambda: fw.HydrophoneScan([0, 1], values={"amplitude": np.array([1, 1j])}),
        lambda: fw.Curve(points=[0, 1], data=np.array([1, 1j])),
        lambda: fw.Boundary(type="dirichlet", pressure=np.complex128(1j)),
        lambda: fw.simulate(ramp_problem(boundary={"left": {"type": "dirichlet", "pressure": lambda t: 1j * t}})),
        lambda: fw.simulate(ramp_problem(source={"forcing": lambda x, t: x * np.exp(1j * t)})),
        lambda: fw.simulate(_beam_with(lambda r: np.exp(1e3j * r))),
    ],
)
def test_complex_values_are_refused(attempt):
    with pytest.raises(fw.InputError, match=r"must be (arrays of )?real"):
        attempt()


def test_a_complex_type_without_an_imaginary_part_is_taken():
    assert fw.Nonlinearity(lambda p: 0.1 * p + 0j)(2.0) == 0.2
    assert fw.Trace([0, 1], np.array([1, 2 + 0j])).values.tolist() == [1, 2]


def test_the_fingerprint_tells_apodisations_of_the_radius_apart():
    assert fingerprint(_beam_with("1 - 100 * r")) == fingerprint(_beam_with(lambda r: 1 - 100 * r))
    assert fingerprint(_beam_with("1 - 100 * r")) != fingerprint(_beam_with("1 - 200 * r"))
