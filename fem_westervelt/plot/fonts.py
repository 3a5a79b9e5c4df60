"""Fallback fonts, because sensors may be named in any script and Matplotlib's default font lacks most scripts."""

import contextlib
import logging
import warnings
from collections.abc import Iterable, Iterator

import matplotlib
from matplotlib import font_manager

log = logging.getLogger("fem_westervelt")

_DEFAULT_FAMILY = "DejaVu Sans"


@contextlib.contextmanager
def fallback_fonts(names: Iterable[str]) -> Iterator[None]:
    """Draw with installed fonts that have the names' letters. If none has some letter, warn of that only once."""
    families, missing = _fonts_for({letter for name in names for letter in name if not letter.isascii()})
    if missing:
        log.warning(
            f"No installed font has '{''.join(sorted(missing))}', so the pictures show boxes. Install Noto Sans."
        )
    settings = {"font.family": list(dict.fromkeys([_DEFAULT_FAMILY, *families]))} if families else {}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _fonts_for(letters: set[str]) -> tuple[list[str], set[str]]:
    """Return font families that have these letters, preferring the default, and the letters that no font has."""
    families, missing = [], set(letters)
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != _DEFAULT_FAMILY):
        if not missing:
            break
        if font.style != "normal" or font.name.startswith("Last Resort"):
            continue
        with contextlib.suppress(OSError, RuntimeError):
            face = font_manager.get_font(font.fname)
            if found := {letter for letter in missing if face.get_char_index(ord(letter))}:
                families.append(font.name)
                missing -= found
    return families, missing
