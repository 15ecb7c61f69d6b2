import importlib
import sys
from pathlib import Path

import pytest

from bcinet import layers
from bcinet.sources import source_hashes

FILES = {
    "kit/__init__.py": "",
    "kit/head.py": (
        "import json, numpy\nfrom . import near\n"
        "class Head:\n    def fit(self):\n        import late, not_installed\n"
    ),
    "kit/near.py": "from .deep.maths import SIZE\nfrom kit import head\n",
    "kit/deep/maths.py": "import loose\nSIZE = 1\n",
    "kit/unrelated.py": "",
    "loose.py": "",
    "late.py": "raise SystemExit('finding a helper must not run it')\n",
}


@pytest.mark.parametrize("name", FILES)
def test_a_change_in_any_module_that_a_class_imports_shows(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    for path, text in FILES.items():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(text)
    try:
        head = importlib.import_module("kit.head").Head
        before = source_hashes(head)
        Path(name).write_text(FILES[name] + "# changed\n")
        assert (source_hashes(head) != before) == (name != "kit/unrelated.py")
    finally:
        for module in [m for m in sys.modules if m.partition(".")[0] in ("kit", "loose")]:
            del sys.modules[module]


def test_a_library_is_not_followed():
    assert len(source_hashes(layers.MLP)) == 1
