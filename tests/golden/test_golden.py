from contextlib import chdir

import numpy as np
import pytest

from tests.golden import routes

pytestmark = pytest.mark.slow

# The SVM's solver stops at a tolerance, so another processor's rounding moves its solution.
TOLERANCES = {"fbcsp_svm": 1e-3}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("golden")):
        routes.write_inputs()
    return folder


@pytest.mark.parametrize("route", routes.ROUTES)
def test_each_route_predicts_what_is_stored(route, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    tolerance = TOLERANCES.get(route, 1e-4)
    with np.load(routes.STORED) as stored:
        np.testing.assert_allclose(routes.numbers(route), stored[route], atol=tolerance, rtol=0)
