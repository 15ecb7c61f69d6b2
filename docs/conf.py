"""Sphinx's settings for the manual. `scripts/docs` builds it, and it needs no network."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS
from sphinx_gallery.sorting import ExplicitOrder

import bcinet

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = html_title = "bcinet"
release = bcinet.__version__
exclude_patterns = ["_build"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinxcontrib.bibtex",
    "sphinx_gallery.gen_gallery",
    # From extensions/.
    "api_pages",
    "key_tables",
    "mathml",
    "outside_links",
]

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Quotes and dashes in keys must stay as they are typed.
smartquotes = False

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# numpydoc would look for `bool` and its like in Python's docs, which takes the network.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS}
numpydoc_xref_aliases |= {
    name: f":class:`{name}`" for name in ("mne.Epochs", "mne.io.Raw", "mne.Report")
}
numpydoc_xref_aliases |= {name: f"bcinet.{name}" for name in bcinet.__all__ if name[0].isupper()}

bibtex_bibfiles = ["references.bib"]
bibtex_reference_style = "author_year"
bibtex_default_style = "plain"

_EXAMPLES = (
    *("your_file", "what_it_learnt", "sweep_to_figure", "new_session"),
    *("new_subject", "cleaning_in_mne", "your_layer", "with_moabb"),
)
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in _EXAMPLES]),
    "reset_modules": ("matplotlib", "example_settings.reset"),
    "image_scrapers": ("matplotlib",),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "min_reported_time": 3600,
    "remove_config_comments": True,
    # A stale page would hide a change in bcinet that breaks its example.
    "run_stale_examples": True,
}
