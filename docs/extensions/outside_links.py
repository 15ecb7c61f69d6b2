"""Links into MNE's and scikit-learn's docs.

Intersphinx would download their inventories. Both sites name a page after its object, so the
address is made here, and the installed library shows that the object exists.
"""

import inspect
import pkgutil

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

_SITES = {
    "mne": "https://mne.tools/stable/generated",
    "sklearn": "https://scikit-learn.org/stable/modules/generated",
}
_log = logging.getLogger(__name__)


def _link(
    app: Sphinx, env: BuildEnvironment, node: pending_xref, text: nodes.Element
) -> nodes.reference | None:
    name = node["reftarget"]
    library, _, rest = name.partition(".")
    if node.get("refdomain") != "py" or not name.replace(".", "_").isidentifier() or not rest:
        return None
    if library == "bcinet" and node["reftype"] != "obj":
        _log.warning("the reference has no %s", name, location=node)
    if library not in _SITES:
        return None
    try:
        target = pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        _log.warning("%s has no %s", library, rest, location=node)
        return None
    if inspect.ismodule(target):
        return None
    owner = name.rpartition(".")[0]
    page = owner if inspect.isclass(pkgutil.resolve_name(owner)) else name
    return nodes.reference("", "", text, refuri=f"{_SITES[library]}/{page}.html#{name}")


def setup(app: Sphinx) -> None:
    app.connect("missing-reference", _link)
