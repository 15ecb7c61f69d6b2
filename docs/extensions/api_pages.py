"""Writes a page for each public name into reference/generated, for autodoc to fill in."""

import inspect
from importlib import import_module
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

MODULES = ("bcinet", "bcinet.models", "bcinet.optimizers", "bcinet.layers")
# Users are handed these, and never construct them.
HANDED = ("bcinet.Decoder", "bcinet.Results", "bcinet.SweepResults", "bcinet.Trials")


def public_names(module: str) -> list[str]:
    return [f"{module}.{name}" for name in sorted(import_module(module).__all__, key=str.lower)]


def members(kind: type) -> dict[str, Any]:
    """The public methods and properties that bcinet documents, and none that torch brings."""
    written: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items() if base.__module__.startswith("bcinet.") else ():
            if name.startswith("_"):
                continue
            function = member.fget if isinstance(member, property) else inspect.unwrap(member)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("bcinet.")
            if is_ours and function.__doc__:
                written[name] = function
    return dict(sorted(written.items()))


def _page(name: str) -> str:
    module, _, short = name.rpartition(".")
    value = getattr(import_module(module), short)
    heading = f"{short}\n{'=' * len(short)}\n\n.. currentmodule:: {module}\n\n"
    if not inspect.isclass(value):
        return f"{heading}.. autofunction:: {short}\n"
    lines = [f".. autoclass:: {short}{'()' * (name in HANDED)}", ""]
    for member in members(value):
        is_property = isinstance(inspect.getattr_static(value, member), property)
        lines += [f"   .. {'autoproperty' if is_property else 'automethod'}:: {member}", ""]
    return heading + "\n".join(lines)


def _index(module: str) -> str:
    names = "".join(f"   {name.rpartition('.')[2]}\n" for name in public_names(module))
    pages = "".join(f"   {name}\n" for name in public_names(module))
    return (
        f"{module}\n{'=' * len(module)}\n\n.. automodule:: {module}\n\n"
        f".. autosummary::\n   :nosignatures:\n\n{names}\n.. toctree::\n   :hidden:\n\n{pages}"
    )


def _write(app: Sphinx) -> None:
    folder = Path(app.srcdir, "reference", "generated")
    folder.mkdir(exist_ok=True)
    pages = {f"{module}.rst": _index(module) for module in MODULES}
    pages |= {f"{name}.rst": _page(name) for module in MODULES for name in public_names(module)}
    for stale in folder.iterdir():
        stale.unlink()
    for file, text in pages.items():
        (folder / file).write_text(text, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write)
