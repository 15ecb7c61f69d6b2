import doctest
import inspect
import re

import pytest
from torch import nn

from bcinet import layers, models

PUBLIC = [getattr(package, name) for package in (layers, models) for name in package.__all__]


def documented_parameters(docstring):
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", docstring, re.DOTALL | re.MULTILINE)
    return re.findall(r"^(\w+) : \S", section[1], re.MULTILINE) if section else []


def fault_in_examples(docstring):
    """The examples see no name that they do not import, and one must show a result."""
    test = doctest.DocTestParser().get_doctest(docstring, {}, "examples", None, 0)
    if not any(example.want for example in test.examples):
        return "no example shows a result"
    failures = []
    doctest.DocTestRunner(verbose=False).run(test, out=failures.append)
    return "".join(failures)


@pytest.mark.parametrize("layer", PUBLIC)
def test_a_layer_and_its_methods_describe_their_arguments(layer):
    assert documented_parameters(inspect.getdoc(layer)) == list(inspect.signature(layer).parameters)
    assert layer.forward.__doc__
    # The arguments of `describe` are the constructor's, or facts that every class is offered.
    for key in set(dir(layer)) - set(dir(nn.Module)) - {"describe"}:
        if not key.startswith("_") and inspect.isroutine(method := getattr(layer, key)):
            arguments = [name for name in inspect.signature(method).parameters if name != "self"]
            assert documented_parameters(inspect.cleandoc(method.__doc__)) == arguments, key


@pytest.mark.parametrize("layer", PUBLIC)
def test_every_public_class_has_an_example_that_gives_what_it_shows(layer):
    assert f"{layer.__name__}(" in layer.__doc__.partition("Examples\n")[2]
    assert fault_in_examples(layer.__doc__) == ""


@pytest.mark.parametrize(
    ("docstring", "fault"),
    [
        ("No example.", "no example shows"),
        (">>> x = 1 + 1", "no example shows"),
        (">>> 1 + 1\n3", "Got:"),
    ],
)
def test_a_docstring_that_checks_nothing_or_is_wrong_fails(docstring, fault):
    assert fault in fault_in_examples(docstring)
