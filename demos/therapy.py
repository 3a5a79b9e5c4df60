"""A therapy bowl in water: the figures at its focus, and maps of intensity and absorbed power for a thermal code."""

import sys

import fem_westervelt as fw

# An argument, such as 0.25, lowers the frequency and the cells alike, for a quick look.
scale = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
smaller = {
    "transducer.bowl.frequency": scale * 1e6,
    "mesh.cells": [round(280 * scale), round(80 * scale)],
    "time.end": 66e-6 + 8e-6 / scale,
}
case = fw.read_case(fw.example("therapy") / "case.toml", smaller)
result = fw.simulate(case.problem)
if result.field is not None:  # on rank 0
    centre = result.exposure["centre"]
    print(f"peak_positive in MPa = {centre.peak_positive / 1e6:.3f}")
    print(f"peak_negative in MPa = {centre.peak_negative / 1e6:.3f}")
    print(f"pulse intensity integral in J/m² = {centre.pulse_intensity_integral:.4g}")
    print(f"mechanical index = {centre.mechanical_index:.3f}")
    print(f"greatest absorbed power in W/cm³ = {result.field.values['absorbed_power'].max() / 1e6:.4g}")
fw.save_result(result, "results/therapy", case=case, overwrite=True)
fw.save_pictures(result, "results/therapy")
