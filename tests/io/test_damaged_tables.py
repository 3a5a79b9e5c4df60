"""A table with one corrupt cell, row or column is read correctly or refused."""

import re

import numpy as np
import pytest
from layouts import LAYOUTS, TIME, VOLTS

import fem_westervelt as fw

CORRUPT_CELLS = ["", "n/a", "#VALUE!", "NaN", "---", "1.2.3", "ovl"]


def cells_of(line):
    return (line.split(","), ",") if "," in line or " " not in line.strip() else (line.split(), " ")


def first_row(lines):
    return len(lines) - len(TIME) * (2 if len(lines) > 2 * len(TIME) else 1)


def damaged(lines, kind, random):
    """Return the damaged lines, and the number of the first that changed. Only the first segment is touched."""
    first = first_row(lines)
    lines, row = list(lines), first + int(random.integers(len(TIME)))
    cells, separator = cells_of(lines[row])
    column = int(
        random.choice([index for index, cell in enumerate(cells) if re.fullmatch(r"\s*[-+.\d][\S]*\s*", cell)])
    )
    if kind == "row":
        lines[row] = str(random.choice(["", "lost", separator * (len(cells) - 1), lines[row] + separator + "1.5"]))
        return lines, row + 1
    stop = row + 1 if kind == "cell" else first + len(TIME)
    corrupt = str(random.choice(CORRUPT_CELLS)) if kind == "cell" else ""
    for number in range(row, stop):
        cells = cells_of(lines[number])[0]
        lines[number] = separator.join([*cells[:column], corrupt, *cells[column + 1 :]])
    return lines, row + 1


@pytest.mark.parametrize("kind", ["cell", "row", "column"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_damage_is_refused_with_its_line_or_does_no_harm(tmp_path, layout, kind):
    random = np.random.default_rng([*layout.encode(), *kind.encode()])
    for _ in range(25):
        lines, line = damaged(LAYOUTS[layout], kind, random)
        (tmp_path / "trace.csv").write_text("\n".join(lines) + "\n")
        context = (line, lines[line - 1])
        try:
            trace = fw.read_trace(tmp_path / "trace.csv")
        except fw.InputError as error:
            # Rows lost from the end of a file have no line, and neither has a column that is all but absent.
            all_lost = kind == "column" and line - first_row(lines) <= 3
            named = re.search(rf"line {line}\b|states \d+ (samples|points)", str(error))
            assert named or all_lost, (*context, str(error))
        else:
            samples = np.round((trace.time - TIME[0]) / 4e-9).astype(int)
            assert trace.time == pytest.approx(TIME[samples], abs=1e-13), context
            assert trace.values == pytest.approx(VOLTS[samples], abs=1e-9), context
