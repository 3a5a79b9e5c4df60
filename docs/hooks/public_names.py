"""A Griffe extension that shows the package to mkdocstrings as `help` shows it.

Griffe reads source code. But the package loads its public names lazily, and a description gets its signature only when
its class is built. So these are taken from the imported package.
"""

import inspect
import re

import griffe

import fem_westervelt
from fem_westervelt.quantities.description import Description

# Several names may share one entry of a docstring, as in "interval, rectangle, box: The corners."
SHARED_ENTRY = re.compile(r"(?m)(?<=^    )\w+(, \w+)+:")


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name in fem_westervelt.__all__:
            live = getattr(fem_westervelt, name)
            pkg.set_member(name, griffe.Alias(name, f"{live.__module__}.{live.__name__}"))
            parsed = pkg[name].final_target
            # Griffe would take whatever follows the first plain space for a type.
            parsed.docstring.value = SHARED_ENTRY.sub(
                lambda entry: entry[0].replace(" ", "\N{NO-BREAK SPACE}"), inspect.getdoc(live)
            )
            if inspect.isclass(live):
                _hide_unlisted_members(parsed, live)
                if issubclass(live, Description):
                    _show_keys(parsed, live)


def _hide_unlisted_members(parsed: griffe.Class, live: type) -> None:
    """Drop the docstrings of members that `dir` leaves out, so that the page leaves them out too."""
    for name in set(parsed.all_members) - {"__init__", *dir(live)}:
        parsed.all_members[name].docstring = None


def _show_keys(parsed: griffe.Class, live: type) -> None:
    """Give a description its constructor, and drop its fields' annotations, which name validators."""
    for attribute in parsed.attributes.values():
        attribute.annotation = None
    parameters = [
        griffe.Parameter(
            key.name,
            kind=griffe.ParameterKind[key.kind.name.lower()],
            default=None if key.default is key.empty else repr(key.default),
        )
        for key in inspect.signature(live).parameters.values()
    ]
    parsed.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
