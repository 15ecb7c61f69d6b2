"""pyproject.toml declares what the source imports, in the ranges that were run."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
import torch
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import Version

from bcinet import InputError, __version__
from bcinet.deploy import export
from tests.conftest import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def by_name(lines):
    return {canonicalize_name(r.name): r.specifier for r in map(Requirement, lines)}


CORE = by_name(PROJECT["dependencies"])
EXTRAS = {name: by_name(lines) for name, lines in PROJECT["optional-dependencies"].items()}
del EXTRAS["dev"]
DECLARED = CORE | {name: bounds for extra in EXTRAS.values() for name, bounds in extra.items()}
# A module that needs an extra all through. Others may import it only inside a function.
WITH_EXTRA = {"bcinet.live.server": "live", "bcinet.live.access": "live"}


def bound(specifiers, operator):
    (version,) = (Version(s.version) for s in specifiers if s.operator == operator)
    return version


def pins(name):
    lines = (ROOT / "requirements" / name).read_text("utf-8").splitlines()
    pins = by_name(line for line in lines if not line.startswith("#"))
    return {package: bound(specifiers, "==") for package, specifiers in pins.items()}


def imports(path):
    """Each imported module, with the packages that may provide it there."""
    tree = ast.parse(path.read_text("utf-8"))
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    # What any other file imports at its top must be there without any extra.
    at_top = CORE | EXTRAS[WITH_EXTRA[name]] if name in WITH_EXTRA else CORE
    for node in ast.walk(tree):
        allowed = at_top if node in tree.body else DECLARED
        match node:
            case ast.Import(names):
                yield from ((alias.name, allowed) for alias in names)
            case ast.ImportFrom(module):
                yield module, allowed
            case ast.Call(ast.Name("import_extra"), [ast.Constant(module), ast.Constant(extra), _]):
                yield module, EXTRAS[extra]


def test_every_imported_package_is_declared():
    providers = packages_distributions()
    paths = [ROOT / "train.py", *ROOT.glob("bcinet/**/*.py")]
    used = [(p.name, m.partition(".")[0], allowed) for p in paths for m, allowed in imports(p)]
    assert {"omegaconf", "h5py", "moabb"} <= {module for _, module, _ in used}
    assert not [
        (file, module)
        for file, module, allowed in used
        if module not in (*sys.stdlib_module_names, "bcinet")
        and not allowed.keys() & map(canonicalize_name, providers.get(module, [module]))
    ]


def test_a_module_that_needs_an_extra_is_imported_at_no_files_top():
    imported = {
        name
        for path in ROOT.glob("bcinet/**/*.py")
        if ".".join(path.relative_to(ROOT).with_suffix("").parts) not in WITH_EXTRA
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ImportFrom)
        for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
    }
    assert "bcinet.errors" in imported
    assert imported.isdisjoint(WITH_EXTRA)


def test_the_minimums_are_the_declared_lower_bounds():
    assert pins("minimum.txt") == {name: bound(bounds, ">=") for name, bounds in DECLARED.items()}


def test_the_tested_versions_lie_within_the_declared_ranges():
    tested = pins("tested.txt")
    assert not [name for name, bounds in DECLARED.items() if tested[name] not in bounds]


def test_setup_takes_the_pythons_that_are_declared():
    pythons = SpecifierSet(PROJECT["requires-python"])
    checked = re.findall(r"\((3), (\d+)\)", (ROOT / "scripts" / "setup").read_text("utf-8"))
    assert [Version(".".join(v)) for v in checked] == [bound(pythons, ">="), bound(pythons, "<")]


@pytest.mark.parametrize("release", ["2.7.0", "2.7.0a0+git1234", "2.10.0+cpu"])
def test_pt2_takes_torch_from_2_7(release, monkeypatch):
    monkeypatch.setattr(torch, "__version__", release)
    export.check_formats(["pt2"])
    monkeypatch.setattr(torch, "__version__", "2.6.0+cu124")
    export.check_formats(["torchscript", "onnx"])
    with pytest.raises(InputError, match=r"needs torch 2\.7 or later, and this is 2\.6\.0"):
        export.check_formats(["pt2"])


def test_onnx_is_refused_below_its_extras_bound(monkeypatch):
    assert Version(export.ONNXSCRIPT) == bound(DECLARED["onnxscript"], ">=")
    monkeypatch.setattr(export, "version", lambda _: "0.5.7")
    with pytest.raises(InputError, match=r"needs onnxscript 0\.6\.1 .*\[onnx\]"):
        export.check_formats(["onnx"])


def test_the_citation_names_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == __version__
