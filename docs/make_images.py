"""Draw the manual's pictures again, into docs/images. All of them take a few minutes.

    ./run python docs/make_images.py              # every picture
    ./run python docs/make_images.py tank paper   # only the pictures of these sources

A tutorial's pictures come from the very commands that its page shows.
"""

import argparse
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
# A page shows a picture at most this wide, in pixels, so more would only make the repository larger.
WIDTH = 1100

SKULL_PICTURE = """import fem_westervelt as fw
fw.simulate(fw.read_case("skull/case.toml").problem).plot("harmonic_1").savefig("amplitude.png")"""

Command = list[str]


def fem_westervelt(arguments: str) -> Command:
    return [sys.executable, "-m", "fem_westervelt", *shlex.split(arguments)]


def tutorial(name: str) -> list[Command]:
    page = (DOCS / f"tutorials/{name}.md").read_text("utf-8")
    return [fem_westervelt(arguments) for arguments in re.findall(r"(?m)^fem-westervelt (.*)", page)]


def demo(name: str) -> list[Command]:
    return [[sys.executable, str(DOCS.parent / f"demos/{name}.py")]]


# For each source: its commands, and the file that they write for each picture of the manual.
SOURCES: dict[str, tuple[list[Command], dict[str, str]]] = {
    "first-simulation": (
        tutorial("first-simulation"),
        {"beam-maps": "burst/maps", "beam-trace": "burst/traces", "beam-strong": "strong/traces"},
    ),
    "paper": (
        tutorial("paper") + demo("paper"),
        {
            "paper-exact": "exact/nonlinearity",
            "nonlinearity": "noisy/nonlinearity",
            "paper-final-time": "final/nonlinearity",
            "paper-convergence": "results/paper/figure_2",
        },
    ),
    "tank": (
        tutorial("tank"),
        {"tank-fit": "result/fit", "waveform": "result/waveform", "tank-free": "free/nonlinearity"},
    ),
    "ringing": (
        [fem_westervelt("examples ringing"), fem_westervelt("reconstruct ringing/case.toml --out result")],
        {"ringing-face": "result/face", "ringing-waveform": "result/waveform"},
    ),
    "skull": (
        [fem_westervelt("examples skull"), [sys.executable, "-c", SKULL_PICTURE]],
        {"skull": "amplitude"},
    ),
    "phantom": (
        demo("phantom"),
        {"phantom-map": "results/phantom/smooth/map", "phantom-edges": "results/phantom/edges/map"},
    ),
    **{
        name: (demo(name), {name: f"results/{name}/{name}"})
        for name in ("ct_slice", "dolfinx_mesh", "heating", "kappa", "own_term")
    },
}


def save_small(original: Path, copy: Path) -> None:
    """Save a copy with a palette of 256 colours, which takes about a third of the space."""
    picture = Image.open(original).convert("RGB")
    picture.thumbnail((WIDTH, picture.height), Image.Resampling.LANCZOS)
    picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(copy, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*", metavar="SOURCE", help=f"any of: {', '.join(SOURCES)}")
    names = parser.parse_args().sources or list(SOURCES)
    if unknown := sorted(set(names) - set(SOURCES)):
        parser.error(f"{unknown[0]} is no source of pictures. Choose from: {', '.join(SOURCES)}.")
    for name in names:
        commands, pictures = SOURCES[name]
        with tempfile.TemporaryDirectory() as folder:
            for command in commands:
                subprocess.run(command, cwd=folder, check=True)
            for picture, original in pictures.items():
                save_small(Path(folder, f"{original}.png"), DOCS / f"images/{picture}.png")


if __name__ == "__main__":
    main()
