"""tests/test_api.py checks what a docstring holds. Here, no method of a layer may lack one."""

import inspect

import pytest
from torch import nn

from bcinet import layers, models

PUBLIC = [getattr(package, name) for package in (layers, models) for name in package.__all__]


@pytest.mark.parametrize("layer", PUBLIC)
def test_every_public_method_is_documented(layer):
    names = {name for name in set(dir(layer)) - set(dir(nn.Module)) if name[0] != "_"}
    methods = [getattr(layer, name) for name in ("forward", *names)]
    assert not [m.__name__ for m in methods if inspect.isroutine(m) and not m.__doc__]
    assert f"{layer.__name__}(" in layer.__doc__.partition("Examples\n")[2]
