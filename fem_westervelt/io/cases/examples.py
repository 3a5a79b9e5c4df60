"""The example cases that come with the package."""

import shutil
from pathlib import Path

from ...errors import InputError, suggest_known

_FOLDER = Path(__file__).parents[2] / "examples"


def example_descriptions() -> dict[str, str]:
    """Return the description of each example by its name. It is the comment on the first line of its case file."""
    return {
        case.parent.name: case.read_text().splitlines()[0].lstrip("# ") for case in sorted(_FOLDER.glob("*/case.toml"))
    }


def example(name: str) -> Path:
    """Return the folder of an example that comes with the package. It holds case.toml and any data files."""
    if str(name) not in example_descriptions():
        raise InputError(f"there is no example '{name}'. {suggest_known(str(name), example_descriptions())}")
    return _FOLDER / name


def copy_example(name: str, target: Path) -> None:
    source = example(name)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target}: exists already; choose another folder.")
    target.mkdir(parents=True, exist_ok=True)
    for path in sorted(source.rglob("*")):
        if path.is_dir():
            (target / path.relative_to(source)).mkdir()
        else:
            shutil.copyfile(path, target / path.relative_to(source))
