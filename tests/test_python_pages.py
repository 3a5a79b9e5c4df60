"""The Python of the how-to pages and of the notebook runs, and does what they say."""

import ast
import json
import re

import failing_steps
import numpy as np
import pytest
from support import ROOT, python, run

import fem_westervelt as fw


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / f"docs/how-to/{page}.md").read_text(), re.DOTALL)


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *script, with_processes = blocks("python")
    exec("\n".join(script), {})
    assert all((tmp_path / name).stat().st_size for name in ("traces.png", "field.png", "f.pdf", "fit/fit.png"))
    (tmp_path / "many.py").write_text(with_processes)
    outcome = run(python("many.py"))
    assert outcome.returncode == 0, outcome.stderr
    assert outcome.stdout.count("<Simulation: ") == 2


def test_the_page_on_varying_media(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = {}
    exec("\n".join(blocks("varying-media")), page)
    time, trace = page["result"].time, page["result"].traces["behind"]
    # The bone brings the pulse forward, from the 16.7 µs of water alone.
    assert 0.02 / 1500 + 0.005 / 2700 < time[np.abs(trace) > 2e3][0] < 0.025 / 1500 - 0.5e-6


def test_the_optimisers_go_on_after_a_step_that_fails(monkeypatch):
    failed = []

    def counting(name):
        method = getattr(fw.ForwardMap, name)

        def counted(*arguments):
            try:
                return method(*arguments)
            except fw.ComputationError:
                failed.append(name)
                raise

        monkeypatch.setattr(fw.ForwardMap, name, counted)

    counting("value")
    counting("misfit_and_gradient")
    page = {}
    exec("\n".join(blocks("own-optimiser")), page)
    assert "misfit_and_gradient" in failed
    assert page["descent"].fun < 0.01 * page["penalty"]

    # From so far away, a Gauss–Newton step overshoots to an f that has no solution.
    forward = page["forward"]
    for method in ("trf", "dogbox"):
        failed.clear()
        fit = page["least_squares"](
            page["residual"],
            forward.coefficients("-p"),
            lambda c: forward.tangent(c, np.eye(len(c))),
            method=method,
        )
        assert failed and fit.cost == pytest.approx(page["fit"].cost, rel=0.01)


def test_a_forward_map_is_unharmed_by_a_failure():
    failing_steps.check()
    outcome = run(python("-m", "mpi4py", failing_steps.__file__, ranks=2), cwd=ROOT / "tests")
    assert outcome.returncode == 0, outcome.stderr


def test_the_notebook():
    """Run its cells as a kernel does, which shows the value of a cell's last expression."""
    cells = json.loads((ROOT / "notebooks/beam_to_b_over_a.ipynb").read_text())["cells"]
    names, shown = {}, []
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert cell["outputs"] == [] and cell["execution_count"] is None
        *statements, last = ast.parse("".join(cell["source"])).body
        exec(ast.unparse(statements), names)
        if isinstance(last, ast.Expr):
            shown.append(eval(ast.unparse(last), names))
        else:
            exec(ast.unparse(last), names)
    assert sum(value._repr_png_().startswith(b"\x89PNG") for value in shown if hasattr(value, "savefig")) == 4
    result = names["result"]
    assert shown[0] is names["simulation"] and result in shown and ">B/A</td>" in result._repr_html_()
    assert abs(result.scalars["b_over_a"] - 5) < 3 * result.scalar_std["b_over_a"] < 0.6
    assert not result.warnings and not names["simulation"].warnings
