"""`python benchmarks/run.py [SECTION]...` prints a Markdown table. With no section it runs all, in about two hours."""

import importlib
import logging
import os
import sys

SECTIONS = {
    "beam": ["k_wave", "estimates"],
    "one_way": ["one_way_beam", "one_way_scaling", "two_models", "beam_fit", "unknown_drive", "measured_piston"],
    "one_way_media": ["screens", "map_derivatives"],
    "laboratory": ["tank", "substitution", "free_tank", "coverage"],
    "shocks": ["shock", "fronts", "therapy"],
    "simplices": ["triangles", "tetrahedra"],
    "explicit": ["peers", "bandwidth", "scaling"],
    "ranks": ["two_ranks", "memory", "mesh_file", "bowl_in_3d"],
    "implicit": ["implicit"],
    "ufl_model": ["ufl_model"],
    "inversion": ["derivatives", "large_basis", "long_memory", "commands", "reader"],
    "sources": ["ringing", "annular", "random_probes"],
    "transparent": ["transparent_bowls", "transparent_strips", "element_tables", "watts"],
    "scans": ["scan_cost"],
    "skull": ["skull"],
    "varying_accuracy": ["varying_accuracy"],
    "varying_media": ["image_cost"],
    "maps": ["phantom", "twin", "map_scaling"],
    "k_space": ["j_wave"],
    "accuracy": ["examples", "piston", "band"],
}
MODULE_OF = {section: module for module, sections in SECTIONS.items() for section in sections}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(MODULE_OF):
        sys.exit(f"{__doc__}\nSections: {', '.join(MODULE_OF)}")
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    logging.getLogger("fem_westervelt").setLevel(logging.ERROR)
    print("| what | measured | target | accuracy |\n|---|---|---|---|")
    for section in sys.argv[1:] or MODULE_OF:
        getattr(importlib.import_module(MODULE_OF[section]), section)()
