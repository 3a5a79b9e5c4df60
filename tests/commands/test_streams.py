"""The command copes with closed pipes, several ranks, and missing C headers."""

import subprocess

import pytest
from support import ENVIRONMENT, ROOT, command, python, run, summary

import fem_westervelt as fw

CASE = fw.example("time_trace") / "case.toml"


@pytest.mark.parametrize("verb", ["reconstruct", "inspect", "examples"])
def test_a_closed_stdout_does_not_end_the_run(tmp_path, verb):
    arguments = {
        "reconstruct": [CASE, "--out", tmp_path, "--no-pictures", "--set", "time.steps=100"],
        "inspect": [CASE],
    }
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        python("-m", "fem_westervelt", verb, *arguments.get(verb, ())), env=ENVIRONMENT, **pipes
    ) as process:
        process.stdout.close()
        stderr = process.stderr.read().decode()
    assert process.returncode == 0
    assert all(line.startswith("warning:") for line in stderr.splitlines())
    assert verb != "reconstruct" or summary(tmp_path)["converged"]


@pytest.mark.quick
def test_a_bad_flag_is_reported_once():
    outcome = command("simulate", CASE, "--bogus", ranks=2)
    assert (outcome.returncode, outcome.stderr.count("--bogus"), "Abort" in outcome.stderr) == (2, 1, False)


def test_every_command_and_method_with_a_rank_that_has_no_cells(tmp_path):
    outcome = run(python(ROOT / "tests/empty_rank.py", tmp_path, ranks=2))
    assert outcome.returncode == 0, outcome.stderr
    assert outcome.stdout.count("Copied to") == outcome.stdout.count("points_per_wavelength") == 1


def test_missing_python_headers_are_named(tmp_path):
    """The compiler is shown no headers of Python, as on a machine without them."""
    compiler = tmp_path / "cc"
    lines = [
        "#!/bin/sh",
        'for word; do shift; case $word in -I*) ;; *) set -- "$@" "$word";; esac; done',
        'exec cc "$@"',
    ]
    compiler.write_text("\n".join(lines))
    compiler.chmod(0o755)
    environment = ENVIRONMENT | {"CC": str(compiler), "XDG_CACHE_HOME": str(tmp_path)}
    outcome = command("simulate", CASE, "--out", tmp_path / "out", env=environment)
    assert (outcome.returncode, "python3-dev" in outcome.stderr, "Traceback" in outcome.stderr) == (2, True, False)
