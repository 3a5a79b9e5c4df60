"""Sensors may be named in any script, and Matplotlib's own font lacks most."""

import contextlib
import logging
import warnings
from collections.abc import Iterable, Iterator

import matplotlib
from matplotlib import font_manager

log = logging.getLogger("fem_westervelt")


@contextlib.contextmanager
def able_to_show(names: Iterable[str]) -> Iterator[None]:
    """Fall back on installed fonts. If none has some letter, say so once, and not for each time it is drawn."""
    missing, families = {letter for name in names for letter in name if not letter.isascii()}, ["DejaVu Sans"]
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != families[0]) if missing else ():
        if font.style != "normal" or font.name.startswith("Last Resort"):
            continue
        with contextlib.suppress(OSError, RuntimeError):
            face = font_manager.get_font(font.fname)
            if found := {letter for letter in missing if face.get_char_index(ord(letter))}:
                families.append(font.name)
                missing -= found
        if not missing:
            break
    if missing:
        log.warning(
            f"No installed font has '{''.join(sorted(missing))}', so the pictures show boxes. Install Noto Sans."
        )
    chosen = {"font.family": list(dict.fromkeys(families))} if len(families) > 1 else {}
    with matplotlib.rc_context(chosen), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
