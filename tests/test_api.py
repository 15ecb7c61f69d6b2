"""The public names' docstrings, and the reference that is built from them."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

from bcinet import InputError, layers
from bcinet.runs.api import spec_for
from scripts import api_reference
from tests.support import signals

ENTRIES = {entry.title: entry for m in api_reference.MODULES for entry in api_reference.entries(m)}
IMPORTABLE = [title for title in ENTRIES if title.startswith("bcinet.")]
# By title, each docstring that has examples. The layers' and the networks' own tests run theirs.
EXAMPLES = {
    item.title: (entry, item.source.docstring.value)
    for title, entry in ENTRIES.items()
    if not title.startswith(("bcinet.layers.", "bcinet.models."))
    for item in (entry, *api_reference.members(entry))
    if ">>>" in item.source.docstring.value
}


def test_the_reference_is_fresh():
    is_fresh = api_reference.PAGE.read_text("utf-8") == api_reference.render()
    assert is_fresh, "Run: .venv/bin/python scripts/api_reference.py"


def test_the_reference_has_a_heading_for_every_public_name():
    text = api_reference.render()
    names = [f"{m}.{name}" for m in api_reference.MODULES for name in import_module(m).__all__]
    assert not [name for name in (*names, "Decoder") if f"### `{name}`\n" not in text]


def test_the_reference_loses_no_word_of_a_docstring():
    """A section that is laid out wrongly would be dropped in silence."""
    parts = api_reference.render().lower().split("\n### ")
    for title, entry in ENTRIES.items():
        (shown,) = (part for part in parts if part.startswith(f"`{title.lower()}`"))
        for item in (entry, *api_reference.members(entry)):
            written = item.source.docstring.value.lower() if item.source.docstring else ""
            lost = set(re.findall(r"\w+", written)) - set(re.findall(r"\w+", shown))
            assert lost <= {"parameters", "attributes"}, item.title


@pytest.mark.parametrize("title", IMPORTABLE)
def test_a_docstring_describes_each_parameter(title):
    entry = ENTRIES[title]
    assert entry.source.docstring
    described = [
        parameter.name.lstrip("*")
        for section in api_reference.sections(entry.source)
        if section.kind.value == "parameters"
        for parameter in section.value
        if parameter.description
    ]
    assert sorted(described) == sorted(given.name for given in api_reference.parameters(entry))


@pytest.mark.parametrize("title", EXAMPLES)
def test_examples_run(title):
    entry, text = EXAMPLES[title]
    # As the reference says, an example has its own name and no other.
    names, report = {entry.source.name: entry.value}, []
    test = doctest.DocTestParser().get_doctest(inspect.cleandoc(text), names, title, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test, out=report.append)
    assert attempted
    assert not failed, "".join(report)


def test_the_main_names_have_examples():
    names = "BCINetClassifier", "Results", "Trials", "evaluate", "read_trials", "sweep"
    assert {f"bcinet.{name}" for name in names} <= set(EXAMPLES)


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
