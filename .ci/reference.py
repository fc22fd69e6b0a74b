"""For the API reference: a Griffe extension that finds the public names, and an MkDocs hook."""

import re
from typing import Any

import griffe
from mkdocs.exceptions import PluginError

import jaxepi

PUBLIC = {f"jaxepi.{name}" for name in jaxepi.__all__ if name != "systems"}
PUBLIC |= {f"jaxepi.systems.{name}" for name in jaxepi.systems.__all__}
# Several arguments that a docstring describes at once.
_SHARED_LINE = re.compile(r"^    (\w+(?:, \w+)+): (.*)", re.MULTILINE)


def on_page_markdown(markdown: str, *, page: Any, **_: Any) -> None:
    """The reference must show the public names, and no others."""
    if page.file.src_uri == "reference.md":
        shown = set(re.findall(r"^::: (\S+)", markdown, re.MULTILINE))
        if shown != PUBLIC:
            raise PluginError(f"The reference and the package differ in {sorted(shown ^ PUBLIC)}.")


class PublicNames(griffe.Extension):
    """Mends what a reading of the source alone gets wrong."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for path in PUBLIC:
            place = path.removeprefix("jaxepi.")
            found = pkg[place]
            if found.is_module:
                # A function has the name of its file, and Griffe took the file.
                parent = pkg["systems"] if "." in place else pkg
                found = pkg.modules_collection[f"{found.canonical_path}.{found.name}"]
                parent.members[found.name] = griffe.Alias(found.name, found, parent=parent)
            elif found.is_class:
                _tidy(found.final_target)

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring:
            func.docstring.value = _SHARED_LINE.sub(_one_a_line, func.docstring.value)


def _one_a_line(line: re.Match[str]) -> str:
    return "\n".join(f"    {name}: {line[2]}" for name in line[1].split(", "))


def _tidy(kind: griffe.Class) -> None:
    """Show each field once, an override with its base's text, and no maker for a mere result."""
    text = kind.docstring.value if kind.docstring else ""
    described = re.findall(r"^    (\w+):", text.partition("Attributes:")[2], re.MULTILINE)
    for name, member in list(kind.members.items()):
        generated = name == "__init__" and not member.lineno and "Args:" not in text
        if generated or (name in described and not member.docstring):
            del kind.members[name]
        elif not member.docstring:
            overridden = (base.members[name] for base in kind.mro() if name in base.members)
            member.docstring = next((old.docstring for old in overridden if old.docstring), None)
