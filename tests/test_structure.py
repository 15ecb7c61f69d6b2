import ast

from tests.conftest import ROOT

# Each may import those before it.
ORDER = (
    "errors values progress caching staging storage archives sources devices parts data "
    "functional layers models training optimizers deploy config evaluation report runs arrays "
    "estimator_transfer estimator reproduce live cli"
)
ONLY_IN = {
    "hydra": ("cli",),
    "omegaconf": ("cli", "config"),
    "lightning": ("training",),
    "pygad": ("training",),
}


def imports():
    for path in (ROOT / "bcinet").rglob("*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((part, [*node.module.split("."), alias.name]) for alias in node.names)


def test_imports_point_one_way():
    order = ["__version__", *ORDER.split(), "__init__"]
    assert not [
        (part, name)
        for part, name in imports()
        if part not in ONLY_IN.get(name[0], [part])
        or (name[0] == "bcinet" and order.index(name[1]) > order.index(part))
    ]


def test_settings_stop_at_the_edge():
    users = {part for part, name in imports() if name[-1] == "RunSpec"}
    assert users == {"config", "runs", "estimator", "reproduce", "cli"}
