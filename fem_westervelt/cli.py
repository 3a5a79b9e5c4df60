"""The command line: arguments in, messages and an exit status out."""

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

    def command(name: str, requirements: str, takes_keys: bool = True) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=requirements, description=requirements, allow_abbrev=False)
        if takes_keys:
            own.add_argument(
                "--set", action="append", default=[], metavar="KEY=VALUE", help="set one key; KEY= removes it"
            )
        return own

    for name, requirements in (("simulate", "solve a case"), ("reconstruct", "recover f from a case's data")):
        run = command(name, requirements)
        run.add_argument("case", type=Path, metavar="CASE.toml")
        run.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: a new folder in results/)")
        earlier = run.add_mutually_exclusive_group()
        earlier.add_argument("--resume", action="store_true", help="carry on from the checkpoint in DIR")
        earlier.add_argument("--overwrite", action="store_true", help="replace what an earlier run left in DIR")
        run.add_argument("--no-pictures", action="store_true", help="write the numbers only")
        run.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        if name == "simulate":
            run.add_argument("--checkpoint-interval", type=float, default=10, metavar="SECONDS", help="default: 10")
            run.add_argument("--animate", action="store_true", help="also write field.gif")
            run.add_argument("--show", action="store_true", help="open the field in a window")

    inspect = command("inspect", "show what is understood of a trace, calibration, mesh or case")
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
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # cores are used through MPI
        os.environ.setdefault(variable, "1")
    gc.set_threshold(50_000)  # the default searches the libraries for garbage again and again as they load
    atexit.register(gc.freeze)  # and for a third of a second as they unload
    with streams.forgiving():
        return _run(arguments)


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Every rank parses them, but a complaint is made once."""
    with contextlib.redirect_stderr(io.StringIO()) as complaint:
        try:
            return _parser().parse_args(arguments)
        except SystemExit as stop:
            if not stop.code:
                raise
    raise SystemExit(_report(complaint.getvalue(), 2))


def _run(arguments: Sequence[str] | None) -> int:
    try:
        with contextlib.redirect_stdout(io.StringIO() if streams.rank() else sys.stdout):
            options = _options(arguments)
            from . import commands

            getattr(commands, options.command)(options)
    except InputError as error:
        return _report(f"error: {error}", 2)
    except ComputationError as error:
        return _report(f"failed: {error}", 3)
    except KeyboardInterrupt as interruption:
        return _report(f"interrupted. {interruption}", 130)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "the disk is full. Free some space" if full else f"{error.strerror or error}. Mend that"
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
    if "fem_westervelt.parallel" in sys.modules:
        from .parallel import last_words

        last_words(message.strip(), status)
    else:
        print(message.strip(), file=sys.stderr)
    return status
