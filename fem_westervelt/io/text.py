"""Checking input files and naming them in errors, and decoding text in any common encoding."""

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError, suggest_known

MAX_DATA_BYTES = 500_000_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# East Asian text may hold the full-width forms of the ASCII characters.
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}
_REPLACEMENTS = {
    "\0": "",
    "\r": "\n",
    "\x1a": "",
    "\ufeff": "",
    "\u200b": "",
    "\u00a0": " ",
    "\u202f": " ",
    "−": "-",
    "–": "-",
}


def as_path(given: object, argument: str) -> Path:
    """Return the value of a public function's argument as a path, or refuse it by the name `argument`."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"{argument}: must be the name of a file, not an object of type {type(given).__name__}. "
            "Write it to a file, and give that file's name."
        )
    return Path(given)


@contextlib.contextmanager
def reading(path: Path, limit: int = MAX_DATA_BYTES) -> Iterator[None]:
    """Check that a file exists and has at most `limit` bytes, and prefix errors in the block with its path."""
    with prefixing_errors(path):
        if not path.is_file():
            if path.exists():
                raise InputError("is not a regular file; name the file itself.")
            similar = [entry.name for entry in path.parent.glob("*") if entry.suffix.lower() == path.suffix.lower()]
            advice = suggest_known(path.name, sorted(similar)[:12]) if similar else "Check the path."
            raise InputError(f"no such file. {advice}")
        if path.stat().st_size > limit:
            raise InputError(f"is larger than the limit of {limit / 1e6:g} MB; export only the part that you need.")
        yield


@contextlib.contextmanager
def prefixing_errors(path: Path) -> Iterator[None]:
    """Re-raise errors of input, the file system or memory as an `InputError` that starts with the path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}); check the path and its permissions."
        ) from None
    except MemoryError:
        raise InputError(f"{path}: does not fit in the memory available; export only the part that you need.") from None


def decode(raw: bytes) -> str:
    """Decode a text file in its detected encoding, and normalise its characters. Binary data are refused."""
    encoding = next((name for bom, name in _BYTE_ORDER_MARKS if raw.startswith(bom)), "utf-8")
    head = raw[:400]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:  # This is UTF-16 without a byte order mark.
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in all code pages, and a unit that comes out wrong is refused as unknown.
        text = raw.decode("cp1252" if encoding.startswith("utf-8") else encoding, errors="replace")
    del raw  # This keeps at most two copies of a long file in memory.
    control_characters = re.findall(r"[\x00-\x08]", text[:8000].rstrip("\0")[:4000])
    if len(control_characters) > min(len(text), 4000) / 50:
        raise InputError("is not a text file. Export it as CSV, or as .npy, .npz, .mat or .xlsx.")
    return normalise_characters(text)


def normalise_characters(text: str) -> str:
    """Return the text with Unix line ends, and with ASCII spaces, digits and minus signs."""
    if "\r" in text:
        text = text.replace("\r\n", "\n")
    for character, replacement in _REPLACEMENTS.items():
        text = text.replace(character, replacement)
    return text if text.isascii() else text.translate(_FULL_WIDTH_TO_ASCII)
