import doctest
import inspect
import re

import pytest
from torch import nn

from bcinet import layers

WITH_EXAMPLES = {"CSP", "Tangent", "FIRFilter", "SincFilter", "SSA", "MLP", "RBF", "LDA"}


def documented_parameters(docstring):
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", docstring, re.DOTALL | re.MULTILINE)
    return re.findall(r"^\w+$", section[1], re.MULTILINE) if section else []


@pytest.mark.parametrize("name", layers.__all__)
def test_a_layer_and_its_methods_describe_their_arguments(name):
    layer = getattr(layers, name)
    assert documented_parameters(inspect.getdoc(layer)) == list(inspect.signature(layer).parameters)
    assert layer.forward.__doc__
    for key in set(dir(layer)) - set(dir(nn.Module)):
        if not key.startswith("_") and inspect.isroutine(method := getattr(layer, key)):
            arguments = [own for own in inspect.signature(method).parameters if own != "self"]
            assert documented_parameters(inspect.cleandoc(method.__doc__)) == arguments, key


@pytest.mark.parametrize("name", layers.__all__)
def test_examples_run(name):
    docstring = getattr(layers, name).__doc__
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    )
    assert not result.failed and (result.attempted or name not in WITH_EXAMPLES)
