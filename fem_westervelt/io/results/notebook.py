"""A result as the HTML table that a notebook shows."""

from html import escape

from ...inverse.result import Reconstruction
from ...recorders.results import Simulation
from .display import result_rows


def html_table(result: Simulation | Reconstruction) -> str:
    """Return the table of a result under its repr, followed by its warnings."""

    def row(cells: tuple[str, ...], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    header, *rows = result_rows(result)
    body = "".join(row(cells, "td") for cells in rows)
    warnings = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in result.warnings)
    title = escape(repr(result).strip("<>"))
    return f"<p>{title}</p><table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>{warnings}"
