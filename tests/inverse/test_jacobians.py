"""Every column of every Jacobian is right, for random sets of unknowns on each kind of source and model."""

import copy

import numpy as np
import pytest
from support import relative_error

import fem_westervelt as fw
from fem_westervelt.inverse import derivatives
from fem_westervelt.inverse.setup import set_up
from fem_westervelt.parallel import WORLD
from fem_westervelt.quantities.scan import Scan

TIMES = np.linspace(1.2, 3.9, 60)
RECORDED = fw.Trace(
    np.linspace(0, 2, 200), 0.01 * np.sin(np.linspace(0, np.pi, 200)) ** 3 * np.sin(np.linspace(0, 19, 200)), "Pa"
)
BURST = {"boundary": "left", "pressure": 0.01, "frequency": 1.5, "cycles": 2.5, "ramp": 1.2}
ACROSS = np.linspace(-0.45, 0.45, 7)
SCAN = Scan((ACROSS, ACROSS), np.exp(-8 * np.add.outer(ACROSS**2, ACROSS**2) + 2j * ACROSS), "Pa", 0.2)
ROUND = {"rectangle": [[0, 0], [2.4, 1.4]], "axisymmetric": True}
SOURCES = {
    "array": (
        {"rectangle": [[0, -1.2], [2.4, 1.2]]},
        BURST | {"centre": [0, 0.1], "elements": 4, "pitch": 0.33, "width": 0.27, "focus": [1.7, 0.3]},
    ),
    "rings": (ROUND, BURST | {"centre": [0, 0], "diameter": 1.7, "rings": [[0, 0.7], [0.9, 1.5]], "focus": [1.6, 0]}),
    "bowl": (ROUND, BURST | {"centre": [0, 0], "diameter": 1.3, "radius_of_curvature": 1.7}),
    "recorded": (ROUND, {"boundary": "left", "centre": [0, 0], "diameter": 1.1, "drive": RECORDED}),
    "waveform": (
        {"interval": [0, 2.4]},
        BURST | {"cycles": None, "ramp": None, "drive": {"unknown": True, "duration": 1.3}},
    ),
    "scan": (
        {"box": [[0, -0.6, -0.6], [2.4, 0.6, 0.6]], "cells": [6, 2, 2], "degree": 3},
        BURST | {"centre": [0, 0.03, 0], "scan": SCAN, "frequency": 0.8},
    ),
}
PHASED = {"amplitudes": [1, "0.7 ± 0.1"], "phases": ["0.3 ± 0.1", "-2 ± 0.1"]}
SOURCES["phased"] = ROUND, SOURCES["rings"][1] | PHASED
SOURCES["phased bowl"] = ROUND, SOURCES["bowl"][1] | PHASED | {"rings": [[0, 0.7], [0.9, 1.3]]}
SOURCES["face"] = ROUND, BURST | {"centre": [0, 0], "diameter": 1.1, "apodisation": {"unknown": True}}
SIZES = ("pressure", "frequency", "diameter", "pitch", "width", "radius_of_curvature")


def random_problem(source, model, seed):
    """About half of the numbers that can be fitted get a ±. The sound speed and the amplitude always do."""
    (mesh, face), random = copy.deepcopy(SOURCES[source]), np.random.default_rng(seed)
    dimension = len(face.get("centre", [0]))

    def doubtful(value, std=None, always=False):
        return f"{value} ± {std or 0.01 * abs(value)}" if always or random.random() < 0.5 else value

    # A waveform's frequency is only a hint, and the phased bowl's outer ring leaves its diameter no room to shrink.
    fixed = {"waveform": "frequency", "phased bowl": "diameter"}.get(source)
    for key in (key for key in SIZES if key in face and key != fixed):
        face[key] = doubtful(face[key], always=key == "pressure")
    if "focus" in face:
        face["focus"][0] = doubtful(face["focus"][0])
    sensor = {
        "position": [doubtful(2.03), *(doubtful(offset, 0.02) for offset in (0.23, 0.1)[: dimension - 1])],
        "data": fw.Trace(TIMES, 0.01 * np.sin(9 * TIMES), uncertainty=0.1 * (random.random() < 0.5)),
        **{key: doubtful(value, 0.01) for key, value in {"delay": 0.0, "gain": 1.0, "bandwidth": 6.0}.items()},
        **({"diameter": doubtful(0.2)} if dimension == 2 else {}),
    }
    medium = {"sound_speed": doubtful(1, always=True), "density": doubtful(1), "diffusivity": doubtful(1e-3)}
    if model != "one_way":
        mesh = {"cells": [7, 3][:dimension], "degree": 3} | mesh
    return fw.Problem(
        mesh=mesh,
        medium=medium | {"nonlinearity": "p"},
        transducer={"source": {key: value for key, value in face.items() if value is not None}},
        boundary={side: {"type": "absorbing"} for side in ["right", "top"][: 1 + (dimension == 2)]},
        time={"end": 4.2}
        | {"one_way": {}, "explicit": {"scheme": model, "steps": 160}, "implicit": {"scheme": model, "steps": 30}}[
            model
        ],
        hydrophone={"needle": sensor},
    )


CASES = [
    *((source, "explicit") for source in SOURCES),
    *((source, "one_way") for source in SOURCES if source != "scan"),
    ("array", "implicit"),
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("source", "model"), CASES)
def test_each_column_against_central_differences(source, model, seed, tmp_path, monkeypatch):
    """Odd seeds give each column a sweep of its own, and keep them all in a checkpoint."""
    checkpoint = None
    if seed % 2:
        monkeypatch.setattr("fem_westervelt.inverse.derivatives._TANGENT_BYTES", 1)
        (checkpoint := fw.Checkpoint(tmp_path)).open("", WORLD)
    problem = random_problem(source, model, [seed, CASES.index((source, model))])
    forward_model = "one_way" if model == "one_way" else "finite_element"
    experiment, _ = set_up(problem, fw.Newton(basis_size=2), forward_model, WORLD, checkpoint=checkpoint)
    parameters, random = experiment.parameters, np.random.default_rng(seed)
    spreads = np.concatenate([[1e-3, 1e-3], *(np.minimum(member.prior.std, 0.1) for member in parameters.others)])
    values = parameters.start + spreads * random.uniform(0.3, 1, len(spreads)) * random.choice([-1, 1], len(spreads))

    of_f, others = parameters.nonlinearity.basis.pieces, range(2, len(values))
    jacobian = np.column_stack(
        derivatives.jacobian(experiment, values, experiment.predict(values), of_f, others, 1e-10)
    )
    for index, step in enumerate(np.diag(0.01 * spreads)):
        if source == "face" and index % 5:  # It has dozens of columns of one kind.
            continue
        low, high = (experiment.predict(values + sign * step).prediction for sign in (-1, 1))
        difference = (high - low) / (2 * step[index])
        # A quantity that has no effect, like the density of a single medium, has a column of rounding errors.
        floor = 1e-5 * np.linalg.norm(high) / spreads[index]
        error = np.linalg.norm(jacobian[:, index] - difference)
        assert error < 3e-3 * np.linalg.norm(difference) + floor, parameters.owner(index).name


def test_the_drive_of_a_focused_array_is_recovered_beside_the_sound_speed():
    def problem(pressure, speed, cells, **sensor):
        mesh, face = SOURCES["array"]
        return fw.Problem(
            mesh=mesh | {"cells": cells},
            medium={"sound_speed": speed, "density": 1, "b_over_a": -1},
            transducer={"source": face | {"pressure": pressure}},
            time={"end": 4.2},
            hydrophone={"needle": {"position": [1.7, 0.3], "noise": 2e-5, **sensor}},
            output={} if sensor else {"noise_seed": 0, "maps": False},
        )

    data = fw.simulate(problem(0.0108, 1.01, 22)).noisy["needle"]
    result = fw.reconstruct(problem("0.01 ± 0.002", "1 ± 0.02", 18, data=data), fw.Newton(model="b_over_a"))
    found = result.parameters["transducer.source.pressure"]
    assert abs(found["value"] - 0.0108) < 3 * found["std"] < 1e-4
    assert relative_error(result.parameters["medium.sound_speed"]["value"], 1.01) < 1e-4
