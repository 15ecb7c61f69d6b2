"""The public names' docstrings, from which the reference is built, and the keys from Python."""

import doctest
import inspect
import pkgutil

import pytest
from numpydoc.docscrape import NumpyDocString

from bcinet import InputError, layers
from bcinet.runs.api import spec_for
from docs.extensions import api_pages
from tests.support import signals

PUBLIC = {
    name: pkgutil.resolve_name(name)
    for module in api_pages.MODULES
    for name in api_pages.public_names(module)
}


def documented(name):
    """The name's own object, and its methods."""
    value = PUBLIC[name]
    return [value, *(api_pages.members(value).values() if inspect.isclass(value) else ())]


def fault_in_examples(docstring, names):
    test = doctest.DocTestParser().get_doctest(docstring, names, "examples", None, 0)
    if not any(example.want for example in test.examples):
        return "no example shows a result"
    failures = []
    doctest.DocTestRunner(verbose=False).run(test, out=failures.append)
    return "".join(failures)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_gives_each_parameter_a_type_and_a_meaning(name):
    for value in documented(name)[name in api_pages.HANDED :]:
        # The arguments of `describe` are the constructor's, and a protocol has no constructor.
        if value.__name__ in ("describe", "Optimizer", "InputError"):
            continue
        # One line, with the shapes in it, is enough for a method such as `forward`.
        if "\n" not in value.__doc__ and value is not PUBLIC[name]:
            continue
        parameters = NumpyDocString(inspect.cleandoc(value.__doc__))["Parameters"]
        described = [
            part.strip(" *")
            for parameter in parameters
            for part in parameter.name.split(",")
            if parameter.desc and (parameter.type or "*" in parameter.name)
        ]
        arguments = set(inspect.signature(value).parameters) - {"self", "cls"}
        assert set(described) == arguments, value.__qualname__


@pytest.mark.parametrize("name", PUBLIC)
def test_each_has_an_example_that_gives_what_it_shows(name):
    value, *methods = documented(name)
    for item in (value, *(method for method in methods if ">>>" in method.__doc__)):
        # As the reference says, an example has its own name and no other.
        assert not fault_in_examples(inspect.cleandoc(item.__doc__), {value.__name__: value})


@pytest.mark.parametrize(
    ("docstring", "fault"),
    [
        ("No example.", "no example shows"),
        (">>> x = 1 + 1", "no example shows"),
        (">>> 1 + 1\n3", "Got:"),
    ],
)
def test_a_docstring_that_checks_nothing_or_is_wrong_fails(docstring, fault):
    assert fault in fault_in_examples(docstring, {})


def test_people_in_files_join_those_who_are_given_as_trials():
    signals.save("other.npz", signals.trials(1))
    keys = {"transfer": [signals.trials(2)], "transfer.files": "other.npz"}
    people = spec_for(signals.trials(0), None, keys).people.people
    assert [len(person.files) for person in people] == [1, 0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"head": {"name": "svm", "c": 3}, "head.c": 1}, "head.c is given twice"),
        ({"head": "svm", "head.name": "lda"}, "head is given twice"),
        ({"sfreq": 100, "dataset": {"sfreq": 200}}, "dataset.sfreq is given twice"),
        ({"dataset.test": signals.trials()}, "dataset.test takes paths only"),
        ({"search": {"head": ["lda", layers.Ridge]}}, "write a file head/NAME.yaml"),
    ],
)
def test_keys_that_would_be_lost_or_misread_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        spec_for("train.npz", None, keys)
