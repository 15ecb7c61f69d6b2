"""A pytest plug-in for the versions in requirements/minimum.txt. It skips what they cannot run."""

import re

import pytest

from bcinet.deploy import export

# Each of these needs something that the oldest release of a library lacks.
SKIPPED = {
    r"neuroscan_wrong_count": "MNE 1.10 trusts the header's count, so the file is refused",
    r"\[(.*-)?bdf\]": "MNE 1.10 reads BDF, but cannot write the test's file",
    r"test_moabb_cuts_the_same_samples": "MOABB 1.4 lays its loaders out otherwise",
    r"test_a_moabb_evaluation": "MOABB 1.4's evaluations take their arguments in another order",
    r"finite_values_and_gradients\[dft\]": "torch 2.6's MKL fails on the gradient of an FFT's sum",
}


def pytest_collection_modifyitems(items):
    for item in items:
        if "pretend" in item.fixturenames:
            item.add_marker(pytest.mark.skip("torch 2.6 cannot register a device from Python"))
        for pattern, reason in SKIPPED.items():
            if re.search(pattern, item.nodeid):
                item.add_marker(pytest.mark.skip(reason))


@pytest.fixture(autouse=True)
def without_pt2(monkeypatch):
    """A test skips at the point where it asks for that export."""
    check = export.check_formats

    def skip(*_):
        pytest.skip("export=pt2 needs torch 2.7")

    monkeypatch.setattr(export, "check_formats", lambda f: skip() if "pt2" in f else check(f))
    monkeypatch.setitem(export._WRITERS, "pt2", skip)
