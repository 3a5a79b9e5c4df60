"""The commands of the command line. Each imports only what it needs, so that the quick ones stay quick."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError


def _on_root_only(command: Callable[[Namespace], None]) -> Callable[[Namespace], None]:
    """Decorate a command that writes files, so that under an MPI launcher only rank 0 runs it."""

    def run(options: Namespace) -> None:
        if "fem_westervelt.parallel" not in sys.modules:
            return command(options)
        from ..parallel import WORLD, on_root

        return on_root(WORLD, lambda: command(options))

    return run


def simulate(options: Namespace) -> None:
    from .run import run

    run(options)


reconstruct = simulate


def _overrides(options: Namespace) -> dict[str, Any]:
    from ..io.cases.assignment import parse_assignment

    return dict(map(parse_assignment, options.set))


def inspect(options: Namespace) -> None:
    from ..io.inspection import inspect_file
    from .facts import describe_facts

    facts = inspect_file(options.file, _overrides(options))
    if options.json:
        print(json.dumps(facts, indent=2))
        return
    print(*describe_facts(facts), sep="\n")


@_on_root_only
def deconvolve(options: Namespace) -> None:
    from ..io.atomic import write_csv
    from ..io.cases.assignment import set_key
    from ..io.instruments.trace_file import read_trace
    from ..quantities.units import convert_unit, split_quantity

    if options.out.exists():
        raise InputError(f"{options.out}: exists already; choose another name.")
    keys: dict[str, Any] = {}
    for key, value in _overrides(options).items():
        set_key(keys, key, value)
    corner, unit = split_quantity(options.low_pass or 1)
    if corner <= 0:
        raise InputError("--low-pass: must be above 0.")
    trace = read_trace(options.file, **keys).require("Pa")
    pressure = trace.deconvolved(convert_unit(corner, unit or "Hz", "Hz") if options.low_pass else None)
    write_csv(options.out, {"time": pressure.time, "pressure": pressure.values})
    for warning in trace.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"Peak pressures {pressure.values.max():+.4g} and {pressure.values.min():+.4g} Pa, written to {options.out}.")


@_on_root_only
def examples(options: Namespace) -> None:
    from ..io.cases.examples import copy_example, example_descriptions

    if options.name is None:
        if options.out is not None:
            raise InputError("--out: name the example to copy.")
        for name, description in example_descriptions().items():
            print(f"{name:<18}{description}")
        return
    target = options.out or Path(options.name)
    copy_example(options.name, target)
    print(f"Copied to {target / 'case.toml'}.")
