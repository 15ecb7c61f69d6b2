"""The source files that a user's class depends on. Such code has no version to tell a change by."""

import ast
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

from bcinet.storage import file_hash

# These have versions, and far too many modules to read.
LIBRARIES = ("bcinet", "braindecode", "builtins", "lightning", "torch", "torchmetrics")


@cache
def _installed_folders() -> list[Path]:
    return [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]


def _is_installed(path: Path) -> bool:
    return "site-packages" in path.parts or any(map(path.is_relative_to, _installed_folders()))


@lru_cache(maxsize=1024)
def _imports(path: Path, digest: str) -> list[tuple[int, str]]:
    """The dotted names that a file imports anywhere, each with its number of leading dots."""
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except (SyntaxError, ValueError):
        return []
    names: list[tuple[int, str]] = []
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [(0, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            prefix = f"{node.module}." if node.module else ""
            names += [(node.level, prefix + alias.name) for alias in node.names]
    return names


def _files_along(folder: Path, names: list[str]) -> Iterator[Path]:
    """The files that Python runs to import these names from a package's folder."""
    yield folder / "__init__.py"
    for name in names:
        yield folder / f"{name}.py"
        folder = folder / name
        yield folder / "__init__.py"


def _imported_files(path: Path, package: str) -> Iterator[Path]:
    """Those of the user's own: in `package`, or not installed. Nothing is imported to find them."""
    for level, dotted in _imports(path, file_hash(path)):
        first, *rest = dotted.split(".")
        if level:
            yield from _files_along(path.parents[min(level, len(path.parents)) - 1], [first, *rest])
            continue
        if first in LIBRARIES or first in sys.stdlib_module_names:
            continue
        try:
            spec = find_spec(first)
        except (ImportError, ValueError):
            continue
        files = [Path(spec.origin)] if spec and spec.origin else []
        for folder in (spec and spec.submodule_search_locations) or ():
            files += _files_along(Path(folder), rest)
        yield from (file for file in files if first == package or not _is_installed(file))


def source_hashes(definition: object) -> list[str]:
    """Of the file that defines a class or a function, and of the helper modules that it imports."""
    module = inspect.getmodule(definition)
    source = getattr(module, "__file__", None)
    if not (module and source and Path(source).is_file()):
        return []
    files, package = [Path(source).resolve()], module.__name__.partition(".")[0]
    for path in files if package not in LIBRARIES else ():
        imported = {file.resolve() for file in _imported_files(path, package) if file.is_file()}
        files += sorted(imported - set(files))
    return [file_hash(path) for path in files]
