"""The command line: it parses the arguments, runs a command, and turns errors into messages and an exit status."""

import argparse
import atexit
import contextlib
import errno
import gc
import io
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from . import __version__, streams
from .errors import ComputationError, InputError

_FEM_LIBRARIES = ("basix", "dolfinx", "mpi4py", "petsc4py", "ufl")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fem-westervelt",
        description="Simulate strong ultrasound with any nonlinearity f(p), and recover f from measurements.",
        epilog="Exit status: 0 done, 2 bad input, 3 the computation failed or did not converge, 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, description: str, takes_keys: bool = True) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=description, description=description, allow_abbrev=False)
        if takes_keys:
            subparser.add_argument(
                "--set", action="append", default=[], metavar="KEY=VALUE", help="set one key; KEY= removes it"
            )
        return subparser

    for name, description in (("simulate", "solve a case"), ("reconstruct", "recover f from a case's data")):
        run = command(name, description)
        run.add_argument("case", type=Path, metavar="CASE.toml")
        run.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: a new folder in results/)")
        earlier_run = run.add_mutually_exclusive_group()
        earlier_run.add_argument("--resume", action="store_true", help="carry on from the checkpoint in DIR")
        earlier_run.add_argument("--overwrite", action="store_true", help="replace what an earlier run left in DIR")
        run.add_argument("--no-pictures", action="store_true", help="write the numbers only")
        detail = run.add_mutually_exclusive_group()
        detail.add_argument("--verbose", action="store_true", help="also print the unknowns and steps of the solver")
        detail.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        if name == "simulate":
            run.add_argument("--checkpoint-interval", type=float, default=10, metavar="SECONDS", help="default: 10")
            run.add_argument("--animate", action="store_true", help="also write field.gif")
            run.add_argument("--show", action="store_true", help="open the field in a window")

    inspect = command("inspect", "show what is understood of a trace, scan, calibration, mesh or case")
    inspect.add_argument("file", type=Path, metavar="FILE")
    inspect.add_argument("--json", action="store_true", help="print JSON")

    deconvolve = command("deconvolve", "turn a trace in volts into pressure")
    deconvolve.add_argument("file", type=Path, metavar="FILE")
    deconvolve.add_argument("--out", type=Path, required=True, metavar="CSV")
    deconvolve.add_argument("--low-pass", metavar="FREQUENCY", help='corner of a filter against noise, like "120 MHz"')

    examples = command("examples", "list the example cases, or copy one", takes_keys=False)
    examples.add_argument("name", nargs="?", metavar="NAME")
    examples.add_argument("--out", type=Path, metavar="DIR", help="where to copy it (default: NAME)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # The cores are used through MPI, not threads.
        os.environ.setdefault(variable, "1")
    # By default the garbage collector scans the libraries again and again as they load, and for a third of a second
    # at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    with streams.ignoring_broken_pipes():
        return _run(arguments)


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments on every rank, but print a usage error only once."""
    with contextlib.redirect_stderr(io.StringIO()) as usage_error:
        try:
            return _parser().parse_args(arguments)
        except SystemExit as stop:
            if not stop.code:
                raise
    raise SystemExit(_report(usage_error.getvalue(), 2))


def _run(arguments: Sequence[str] | None) -> int:
    try:
        with contextlib.redirect_stdout(io.StringIO() if streams.world_rank() else sys.stdout):
            options = _parse(arguments)
            from . import commands

            getattr(commands, options.command)(options)
    except InputError as error:
        return _report(f"error: {error}", 2)
    except ComputationError as error:
        return _report(f"failed: {error}", 3)
    except KeyboardInterrupt as interruption:
        return _report(f"interrupted. {interruption}", 130)
    except OSError as error:
        disk_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk is full. Free some space" if disk_full else f"{error.strerror or error}. Mend that"
        return _report(f"failed: cannot write {error.filename or 'a file'}: {cause}, then run again with --resume.", 3)
    except MemoryError:
        return _report("failed: out of memory. Use a coarser mesh, fewer snapshots or more machines.", 3)
    except Exception as error:
        if isinstance(error, ImportError) and (error.name or "").partition(".")[0] in _FEM_LIBRARIES:
            return _report(
                f"error: {error}. This needs DOLFINx 0.11: use a Python that has it, or install the [binary] extra.",
                2,
            )
        return _report(f"{traceback.format_exc()}This is a bug in fem-westervelt; please report it.", 1)
    return 0


def _report(message: str, status: int) -> int:
    """Print a failure and return its exit status, without starting MPI if the command has not."""
    if "fem_westervelt.parallel" in sys.modules:
        from .parallel import report_failure

        report_failure(message.strip(), status)
    else:
        print(message.strip(), file=sys.stderr)
    return status
