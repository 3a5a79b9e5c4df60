"""The cache of compiled code never holds, or hands out, parts that do not belong together."""

import functools
import shutil

import pytest
from support import ENVIRONMENT, ROOT, command, python, run

import fem_westervelt as fw
from fem_westervelt.fem.compiling import compiler
from fem_westervelt.fem.compiling.structs import struct
from fem_westervelt.fem.compiling.toolchain import toolchain

PRODUCT, POINTWISE = "fem/compiling/product.c", "models/stepping/tables/pointwise.c"
TABLE = {"BUCKET_BITS": 1, "FIRST_BUCKET": 1, "BUCKETS": 1}


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """A function that makes this process forget what it has compiled, and use a shell script before the compiler."""
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path / "cache")

    def start(script=""):
        (tmp_path / "cc").write_text(f'#!/bin/sh\n{script}\nexec cc "$@"\n')
        (tmp_path / "cc").chmod(0o755)
        monkeypatch.setenv("CC", str(tmp_path / "cc"))
        monkeypatch.setattr(compiler, "toolchain", functools.cache(toolchain.__wrapped__))
        for name, function in originals.items():
            monkeypatch.setattr(compiler, name, functools.cache(function))

    originals = {name: getattr(compiler, name).__wrapped__ for name in ("library", "part")}
    return start


@pytest.mark.parametrize("stage", ["-E", "-c", "-shared"])
@pytest.mark.parametrize(
    "death", ["kill -KILL $$", "exit 130", "echo 'cc: fatal error: Killed signal terminated program cc1' >&2; exit 1"]
)
def test_a_compiler_that_is_killed_once_is_not_taken_to_refuse_a_flag(new_run, tmp_path, stage, death):
    mark = tmp_path / "killed"
    script = f'case " $* " in *" {stage} "*) if [ ! -e "{mark}" ]; then touch "{mark}"; {death}; fi;; esac'
    new_run(script)
    with pytest.raises(fw.ComputationError, match="killed"):
        compiler.library(POINTWISE, **TABLE)
    assert not list((tmp_path / "cache").glob("*.so"))
    new_run(script)
    compiler.library(POINTWISE, **TABLE)
    assert compiler.toolchain().macros == toolchain().macros


def test_a_compiler_that_is_killed_over_a_form(new_run, tmp_path):
    new_run('case "$*" in *libffcx*) kill -KILL $$;; esac')
    environment = ENVIRONMENT | {"CC": str(tmp_path / "cc"), "XDG_CACHE_HOME": str(tmp_path)}
    case = fw.example("time_trace") / "case.toml"
    outcome = command("simulate", case, "--set", "time.scheme=implicit", cwd=tmp_path, env=environment)
    assert (outcome.returncode, "compiler was killed" in outcome.stderr) == (3, True), outcome.stderr


def test_the_compiler_and_its_flags_are_part_of_the_key(new_run):
    names = set()
    for script in ("", "", 'case "$*" in *=native*) exit 1;; esac', 'set -- -DNEW_RELEASE "$@"'):
        new_run(script)
        names.add(compiler.part(POINTWISE, **TABLE).name)
    assert len(names) == 3


@pytest.mark.parametrize(
    ("macros", "message"), [({"VECTOR_BYTES": 32}, "pointwise.c .* vectors of 16"), ({"SINGLE": 1}, "size of Real")]
)
def test_parts_that_disagree_are_refused_and_removed(new_run, macros, message):
    new_run()
    sound = {**TABLE, "VECTOR_BYTES": 16}
    poisoned = shutil.copy(compiler.part(POINTWISE, **sound | macros), compiler.part(POINTWISE, **sound))
    with pytest.raises(fw.ComputationError, match=message):
        compiler.library(PRODUCT, poisoned, VECTOR_BYTES=16)
    assert not poisoned.exists()


def test_a_struct_of_another_size_than_in_c_is_refused():
    with pytest.raises(fw.ComputationError, match=r"SparseRows has 40 bytes in product\.c, but 8"):
        compiler.require_layouts(compiler.library(PRODUCT), "product.c", SparseRows=struct(count=0))


def test_ranks_with_different_vector_widths_give_the_right_tangent():
    environment = ENVIRONMENT | {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    outcome = run(python(ROOT / "tests/fem/mixed_vectors.py", ranks=2), env=environment)
    assert outcome.returncode == 0, outcome.stderr
