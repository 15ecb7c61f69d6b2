import ast
from graphlib import TopologicalSorter

from tests.conftest import ROOT

# Each may import those before it.
ORDER = (
    "errors progress caching values devices storage sources parts io trials datasets config "
    "functional layers models optimizers training deploy transfer pipeline evaluation self_paced "
    "report terminal runs estimator reproduce live sweeps cli"
)
ONLY_IN = {
    "hydra": ("parts", "config", "sweeps", "cli"),
    "omegaconf": ("config", "sweeps", "cli"),
    "lightning": ("optimizers",),
    "pygad": ("optimizers",),
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in ("bcinet", "hydra_plugins")
    for path in (ROOT / folder).rglob("*.py")
}


def imports(module):
    """The dotted name of everything that it imports, even in a function or only for mypy."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    order = ["__version__", *ORDER.split()]
    assert not [
        (module, name)
        for module in MODULES
        if module.startswith("bcinet.")
        for name in imports(module)
        for part, (package, inner, *_) in [(module.split(".")[1], [*name.split("."), ""])]
        if part not in ONLY_IN.get(package, [part])
        or (package == "bcinet" and order.index(inner) > order.index(part))
    ]


def test_no_modules_import_each_other():
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imports(module)}
        for module in MODULES
        if module != "bcinet"
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


def test_nothing_private_is_imported_from_a_library():
    assert not [
        (module, name)
        for module in MODULES
        for name in imports(module)
        if "._" in name and not name.startswith("bcinet.")
    ]


def test_the_spec_stops_at_the_build():
    users = {m.split(".")[1] for m in MODULES for name in imports(m) if name.endswith(".RunSpec")}
    assert users.isdisjoint({"functional", "layers", "models", "optimizers", "training", "deploy"})
