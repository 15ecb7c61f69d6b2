import ast
import inspect

import pytest

from bcinet import layers, optimizers
from bcinet.settings import Settings
from tests.conftest import ROOT

# Each may import those before it.
ORDER = (
    "errors progress storage devices settings data functional layers decoder optimizers fitting "
    "evaluation deploy report runs estimator reproduce cli"
)
ONLY_IN = {"hydra": "cli", "omegaconf": "cli", "lightning": "optimizers", "pygad": "optimizers"}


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
        if ONLY_IN.get(name[0], part) != part
        or (name[0] == "bcinet" and order.index(name[1]) > order.index(part))
    ]


@pytest.mark.parametrize(
    ("section", "part"),
    [
        *(("head", head) for head in (layers.MLP, layers.SVM, layers.KNN)),
        ("optimizer", optimizers.Backprop),
        ("optimizer", optimizers.Genetic),
        ("preprocess", layers.SSA),
        ("csp", layers.CSP),
        ("tangent", layers.Tangent),
    ],
)
def test_a_class_alone_has_the_command_lines_defaults(section, part):
    own = {name: p.default for name, p in inspect.signature(part).parameters.items()}
    keys = {k: v for k, v in Settings.defaults()[section].items() if k in own and v is not None}
    assert keys and keys == {name: own[name] for name in keys}
