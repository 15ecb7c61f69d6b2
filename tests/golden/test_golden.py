from contextlib import chdir

import numpy as np
import pytest

from tests.golden import routes

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("golden")):
        routes.write_inputs()
    return folder


@pytest.mark.parametrize("route", routes.ROUTES)
def test_each_route_predicts_what_is_stored(route, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    with np.load(routes.STORED) as stored:
        np.testing.assert_allclose(routes.numbers(route), stored[route], atol=1e-4, rtol=0)
