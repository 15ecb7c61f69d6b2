"""The site that scripts/docs has built: what its gallery found, and what its pages hold."""

import html
import re

import pytest

from bcinet.config.catalog import Catalog
from tests.conftest import ROOT

SITE = ROOT / "docs" / "_build" / "html"
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


def page(name):
    return (SITE / f"{name}.html").read_text("utf-8")


def text_of(name):
    return html.unescape(re.sub(r"<[^>]*>", "", page(name)))


def printed(example, words):
    """The percentage that an example printed after these words."""
    return int(re.search(rf"{words}: (\d+)%", text_of(f"gallery/{example}"))[1])


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_has_a_figure_and_says_that_it_is_simulated(example):
    assert f"sphx_glr_{example}_001.png" in page(f"gallery/{example}")
    assert "<strong>simulated</strong>" in page(f"gallery/{example}")


def test_the_examples_find_what_their_text_says():
    assert printed("your_file", "second session") > 80
    assert re.search(r"peak at .*'C3'", text := text_of("gallery/what_it_learnt"))
    assert re.search(r"peak at .*'C4'", text)
    frozen = printed("new_session", "frozen")
    assert printed("new_session", "no labels") > frozen + 5
    assert printed("new_session", "20 labels") > frozen + 5
    alone = printed("new_subject", "alone, 2 trials a class")
    assert printed("new_subject", "transfer, 2 trials a class") > alone + 5
    assert printed("cleaning_in_mne", "with the blinks") > 90
    assert printed("cleaning_in_mne", "without them") < 70
    assert printed("your_layer", "PowerNet") > 85
    assert printed("with_moabb", "AUC of bcinet") > 80


def test_every_key_and_choice_is_listed():
    catalog, text = Catalog(), text_of("reference/keys")
    groups = {*catalog.default_choices} - {"trainer"}
    choices = {f"{group}={name}" for group in groups for name in catalog.paths(group)}
    choices |= {f"features={name}" for name in catalog.paths("feature")}
    # A group's `name` is set by choosing it, and `preset` by choosing an experiment.
    keys = {k for k in catalog.all_keys() if not re.search(r"\.name$|\._target_$|^preset$", k)}
    assert not {name for name in keys | choices if name not in text}


def test_it_links_to_mne_and_scikit_learn():
    assert 'href="https://mne.tools/stable/generated/mne.Epochs.html' in page("python")
    assert "generated/sklearn.model_selection.GridSearchCV.html" in page("python")


def test_no_page_loads_from_elsewhere_or_names_this_machine():
    pages = {path: path.read_text("utf-8") for path in SITE.rglob("*.html")}
    assert len(pages) > 50
    outside = re.compile(r'<(script|img)[^>]* src="(https?:)?//|stylesheet[^>]* href="https?:')
    assert not [path.name for path, text in pages.items() if outside.search(text)]
    assert not [path.name for path, text in pages.items() if f"{ROOT}/" in text]
