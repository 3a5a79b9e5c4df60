"""A MkDocs hook that keeps links to the repository's own files working on the site.

On GitHub a page can link to a file outside docs/, such as ../demos/heating.py. The site gets a copy of each such file
under source/, and the link is pointed at it. A link to a missing file is left alone, so that MkDocs warns of it.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
LINK = re.compile(r"\]\((?P<path>[^)#:\s]+)(#[^)\s]*)?\)")
# These are offered as they are. Any other file is shown as a listing.
DOWNLOADS = (".ipynb", ".png")


def _source(link: re.Match[str], page: File) -> Path | None:
    """Return what a link names, relative to the repository, unless that is missing or already part of the site."""
    target = ((DOCS / page.src_uri).parent / link["path"]).resolve()
    on_site = target.is_relative_to(DOCS) and target.suffix != ".py"
    return target.relative_to(ROOT) if target.exists() and target.is_relative_to(ROOT) and not on_site else None


def _address(source: Path) -> str:
    # MkDocs leaves out any path with a part that begins with a dot, such as .ci/run.
    address = "/".join(["source", *(part.lstrip(".") for part in source.parts)])
    return address if source.suffix in DOWNLOADS else f"{address}.md"


def _content(source: Path) -> str | bytes:
    path = ROOT / source
    if source.suffix in DOWNLOADS:
        return path.read_bytes()
    text = "\n".join(sorted(entry.name for entry in path.iterdir())) if path.is_dir() else path.read_text("utf-8")
    return f"---\nsearch:\n  exclude: true\n---\n# `{source}`\n\n````{source.suffix[1:]}\n{text}\n````\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a copy of every file that a page links to."""
    sources = {
        _source(link, page) for page in files.documentation_pages() for link in LINK.finditer(page.content_string)
    }
    for source in sorted(filter(None, sources)):
        files.append(File.generated(config, _address(source), content=_content(source)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point a page's links at those copies."""

    def redirect(link: re.Match[str]) -> str:
        source = _source(link, page.file)
        folder = posixpath.dirname(page.file.src_uri) or "."
        return link[0] if source is None else f"]({posixpath.relpath(_address(source), folder)})"

    return markdown if page.file.generated_by else LINK.sub(redirect, markdown)
