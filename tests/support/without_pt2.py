"""A pytest plug-in for torch 2.6: a test skips at the point where it asks for export=pt2."""

import pytest

from bcinet.deploy import export


@pytest.fixture(autouse=True)
def without_pt2(monkeypatch):
    check = export.check_exporters

    def skip(*_):
        pytest.skip("export=pt2 needs a later torch")

    monkeypatch.setattr(export, "check_exporters", lambda f: skip() if "pt2" in f else check(f))
    monkeypatch.setitem(export._WRITERS, "pt2", skip)
