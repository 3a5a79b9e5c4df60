"""The cache never hands out object files that do not belong together, and C gets only data of the declared types."""

import functools
import gc
import shutil
import weakref
from unittest import mock

import numpy as np
import pytest
from support import ENVIRONMENT, ROOT, command, python, run

import fem_westervelt as fw
from fem_westervelt.fem.compiling import compiler
from fem_westervelt.fem.compiling.structs import pointer, struct, struct_array, struct_table
from fem_westervelt.fem.compiling.toolchain import toolchain

PRODUCT, POINTWISE = "fem/compiling/product.c", "models/stepping/tables/pointwise.c"
TABLE = {"BUCKET_BITS": 1, "FIRST_BUCKET": 1, "BUCKETS": 1}


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """Return a function that makes this process forget what it has compiled, and run a script before the compiler."""
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path / "cache")

    def start(script=""):
        (tmp_path / "cc").write_text(f'#!/bin/sh\n{script}\nexec cc "$@"\n')
        (tmp_path / "cc").chmod(0o755)
        monkeypatch.setenv("CC", str(tmp_path / "cc"))
        monkeypatch.setattr(compiler, "toolchain", functools.cache(toolchain.__wrapped__))
        for name, function in originals.items():
            monkeypatch.setattr(compiler, name, functools.cache(function))

    originals = {name: getattr(compiler, name).__wrapped__ for name in ("load_library", "compile_object")}
    return start


@pytest.mark.parametrize("stage", ["-E", "-c", "-shared"])
@pytest.mark.parametrize(
    "killing", ["kill -KILL $$", "exit 130", "echo 'cc: fatal error: Killed signal terminated program cc1' >&2; exit 1"]
)
def test_a_compiler_that_is_killed_once_is_not_taken_to_refuse_a_flag(new_run, tmp_path, stage, killing):
    flag_file = tmp_path / "killed"
    script = f'case " $* " in *" {stage} "*) if [ ! -e "{flag_file}" ]; then touch "{flag_file}"; {killing}; fi;; esac'
    new_run(script)
    with pytest.raises(fw.ComputationError, match="killed"):
        compiler.load_library(POINTWISE, **TABLE)
    assert not list((tmp_path / "cache").glob("*.so"))
    new_run(script)
    compiler.load_library(POINTWISE, **TABLE)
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
        names.add(compiler.compile_object(POINTWISE, **TABLE).name)
    assert len(names) == 3


@pytest.mark.parametrize(
    ("macros", "message"),
    [({"VECTOR_BYTES": 32}, "pointwise.c .* vectors of 16"), ({"SINGLE_PRECISION": 1}, "size of Real")],
)
def test_object_files_that_disagree_are_refused_and_removed(new_run, macros, message):
    new_run()
    valid = {**TABLE, "VECTOR_BYTES": 16}
    corrupt = shutil.copy(
        compiler.compile_object(POINTWISE, **valid | macros), compiler.compile_object(POINTWISE, **valid)
    )
    with pytest.raises(fw.ComputationError, match=message):
        compiler.load_library(PRODUCT, corrupt, VECTOR_BYTES=16)
    assert not corrupt.exists()


def sparse_row_fields():
    """Return the fields of `SparseRows` for the matrix [[0, 0], [2, 3]], in another order than C declares them."""
    return {
        "values": np.array([2.0, 3.0]),
        "columns": np.array([0, 1], np.int32),
        "starts": np.array([0, 2]),
        "rows": np.array([1], np.int32),
        "count": 1,
    }


def test_c_reads_the_fields_of_a_struct_by_their_names():
    matrix, result = struct("SparseRows", **sparse_row_fields()), np.zeros(2)
    compiler.load_library(PRODUCT).multiply(matrix, 1, pointer(np.array([10.0, 100.0])), pointer(result))
    assert result.tolist() == [0, 320]


def test_a_table_of_structs_takes_its_columns_by_their_names():
    segments = struct_table("Segment", last=np.array([5, 6]), kind=np.array([1, 2]), first=np.array([3, 4]))
    assert [(segment.kind, segment.first, segment.last) for segment in segments] == [(1, 3, 5), (2, 4, 6)]
    with pytest.raises(TypeError, match=r"missing fields \['first'\]"):
        struct_table("Segment", kind=np.array([1]), last=np.array([5]))
    with pytest.raises(TypeError, match=r"Segment\.last"):
        struct_table("Segment", kind=np.array([1]), first=np.array([3]), last=np.array([5.5]))


def test_a_missing_field_is_refused():
    fields = sparse_row_fields()
    del fields["rows"]
    with pytest.raises(TypeError, match=r"missing fields \['rows'\]"):
        struct("SparseRows", **fields)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("stride", 1),
        ("count", 1.5),
        ("count", np.array([1, 2])),
        ("rows", 1),
        ("rows", np.array([1], np.int64)),
        ("values", np.array([2, 3], np.int64)),
        ("values", np.array([2, 3], np.float32)),
        ("values", np.array([2, 3], complex)),
        ("values", np.zeros(4)[::2]),
    ],
)
def test_an_unknown_or_mistyped_field_is_refused(field, value):
    with pytest.raises(TypeError, match=f"SparseRows.*{field}"):
        struct("SparseRows", **sparse_row_fields() | {field: value})


def test_an_array_of_the_other_precision_is_refused():
    single = np.zeros(1, np.float32)
    fields = {"nodes": 1, "block_count": 0, "blocks": None, "losses": None, "dt": 1.0, "p": single}
    fields |= {"parts": 0, "fields": None}
    struct("Power", np.float32, **fields, rows=single)
    with pytest.raises(TypeError, match=r"Power\.rows .* float64"):
        struct("Power", np.float32, **fields, rows=np.zeros(1))


def test_a_struct_or_an_argument_of_another_type_is_refused():
    spans, matrix = struct("Spans", enter=None, leave=None), struct("SparseRows", **sparse_row_fields())
    with pytest.raises(TypeError, match=r"GroupedSpans\.groups"):
        struct("GroupedSpans", count=0, members=spans, groups=matrix)
    multiply, vector = compiler.load_library(PRODUCT).multiply, pointer(np.zeros(2))
    with pytest.raises(TypeError, match="SparseRows"):
        multiply(spans, 1, vector, vector)
    with pytest.raises(TypeError, match="double"):
        multiply(matrix, 1, pointer(np.zeros(2, np.float32)), vector)


def test_a_struct_keeps_its_arrays_alive_as_long_as_it_lives():
    levels = np.zeros(3, np.int32)
    reference = weakref.ref(levels)
    spans = struct("Spans", enter=levels, leave=None)
    array = struct_array("GroupedSpans", [struct("GroupedSpans", count=3, members=spans, groups=spans)])
    del levels, spans
    gc.collect()
    assert reference() is not None
    del array
    gc.collect()
    assert reference() is None


def test_the_declarations_are_parsed_once_and_again_when_they_change(new_run, monkeypatch, capsys):
    load = compiler.c_interface.__wrapped__
    load()
    with mock.patch("cffi.FFI", side_effect=AssertionError("parsed again")):
        assert load().sizeof("Segment") == 24
    changed = compiler.exported_declarations().replace("kind, first, last;", "kind, first, last, added;")
    monkeypatch.setattr(compiler, "exported_declarations", lambda: changed)
    assert load().sizeof("Segment") == 32
    assert capsys.readouterr().out == ""


def test_ranks_with_different_vector_widths_give_the_right_tangent():
    environment = ENVIRONMENT | {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    outcome = run(python(ROOT / "tests/fem/mixed_vectors.py", ranks=2), env=environment)
    assert outcome.returncode == 0, outcome.stderr
