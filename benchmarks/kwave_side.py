"""`python kwave_side.py BINARY NX NY COURANT` runs the beam example in k-Wave, and prints its times and trace as JSON.

It needs h5py, which must not share a process with DOLFINx.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

SPEED, DENSITY, B_OVER_A, PRESSURE, FREQUENCY, CYCLES, RAMP = 1486.1, 998.0, 5.0, 300e3, 2.25e6, 8, 2
RADIUS, WIDTH, DISTANCE, END = 6.35e-3, 10e-3, 60e-3, 45e-6
LAYER_X, LAYER_Y, GAP = 20, 10, 4  # points


def write_input(path: Path, nx: int, ny: int, courant: float) -> np.ndarray:
    """Write k-Wave's input file, and return the times of its record.

    The source is a mass source in free space, which radiates like a baffled piston.
    """
    source, needle = LAYER_X + GAP, nx - LAYER_X - GAP
    rings = round(RADIUS / WIDTH * (ny - LAYER_Y) - 0.5)
    dx, dy = DISTANCE / (needle - source), RADIUS / (rings + 0.5)
    dt = courant * dx / SPEED
    steps = int(np.ceil(END / dt))
    cycle = (np.arange(steps) + 0.5) * dt * FREQUENCY
    signal = (
        np.sin(2 * np.pi * cycle) * np.sin(np.pi / 2 * np.clip(np.minimum(cycle, CYCLES - cycle) / RAMP, 0, 1)) ** 2
    )
    flags = ["nonuniform_grid", "absorbing", "p0_source", "transducer_source", "ux_source", "uy_source"]
    integers = {f"{name}_flag": 0 for name in flags} | {
        "Nx": nx, "Ny": ny, "Nz": 1, "Nt": steps, "axisymmetric_flag": 1, "nonlinear_flag": 1,
        "pml_x_size": LAYER_X, "pml_y_size": LAYER_Y, "sensor_mask_type": 0, "sensor_mask_index": needle + 1,
        "p_source_flag": steps, "p_source_many": 0, "p_source_mode": 2,
        "p_source_index": source + 1 + nx * np.arange(rings + 1),
    }  # fmt: skip
    reals = {
        "dt": dt, "dx": dx, "dy": dy, "c_ref": SPEED, "c0": SPEED, "BonA": B_OVER_A,
        "rho0": DENSITY, "rho0_sgx": DENSITY, "rho0_sgy": DENSITY, "pml_x_alpha": 2, "pml_y_alpha": 6,
        "p_source_input": (PRESSURE * signal * dt / (SPEED * dx)).reshape(-1, 1),
    }  # fmt: skip
    with h5py.File(path, "w") as file:
        for values, kind, dtype in ((integers, "long", np.uint64), (reals, "float", np.float32)):
            for name, value in values.items():
                dataset = file.create_dataset(name, data=np.array(value, dtype, ndmin=3))
                dataset.attrs.update(data_type=np.bytes_(kind), domain_type=np.bytes_("real"))
        header = dict.fromkeys(["created_by", "creation_date", "file_description"], "benchmark")
        for name, text in (header | {"major_version": "1", "minor_version": "2", "file_type": "input"}).items():
            file.attrs[name] = np.bytes_(text)
    return dt * np.arange(1, steps + 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        input_path, output_path = Path(folder) / "in.h5", Path(folder) / "out.h5"
        times = write_input(input_path, int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
        start = time.perf_counter()
        subprocess.run(
            [sys.argv[1], "-i", input_path, "-o", output_path, "-t", "1", "-p"], stdout=subprocess.DEVNULL, check=True
        )
        whole = time.perf_counter() - start
        with h5py.File(output_path) as file:
            stepping = float(re.findall(r"[\d.]+", file.attrs["simulation_phase_execution_time"].decode())[0])
            trace = file["p"][...].ravel().tolist()
    print(json.dumps({"whole": whole, "stepping": stepping, "time": times.tolist(), "trace": trace}))
