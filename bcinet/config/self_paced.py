"""The keys that go with a self-paced decoder, and those that cannot."""

from collections.abc import Iterator

from bcinet.config.schema import AXES, Settings
from bcinet.errors import InputError
from bcinet.layers import SSA, CausalFilter
from bcinet.models.recipes import Recipe

_PROTOCOLS = ("auto", "holdout", "cv")


def _obstacles(settings: Settings, recipe: Recipe) -> Iterator[str]:
    options = settings.dataset
    axes = (getattr(settings.search, name) for name in (*AXES, "other"))
    of_trials = {
        "a search": any(axes) or settings.search.method == "ga",
        "permutations": settings.permutations,
        "analysis": settings.analysis,
        "export=prior": "prior" in settings.export,
        "protocol.train_trials": settings.config["protocol"]["train_trials"] not in (None, "all"),
        "dataset.step": options.step,
        "dataset.reject_flagged": options.reject_flagged,
        "dataset.reject_above": options.reject_above,
    }
    for name in filter(of_trials.get, of_trials):
        yield f"is scored on continuous signal, and {name} needs cued trials. Leave it out."
    if settings.adapt:
        yield "cannot adapt, since it would take a long rest for drift. Leave adapt=true out."
    if settings.choice("protocol") not in _PROTOCOLS:
        yield "takes protocol=cv or holdout. To score a later day, give it as dataset.test."
    if recipe.init:
        if not recipe.init.metadata.get("commands"):
            yield f"cannot go on from {recipe.init.path}, which decodes cued trials. Train anew."
        return
    for member in recipe.members:
        if any(feature.filter.factory is not CausalFilter for feature in member.features):
            yield "cannot wait for later samples. Give filter=causal."
        if member.preprocess and member.preprocess.factory is not SSA:
            yield "takes preprocess=none or ssa, which work sample by sample. Choose one of those."
        if recipe.transfer and not member.takes_a_prior:
            yield "learns from other people with plain tangent features only. Use experiment=live."


def check_self_paced(settings: Settings, recipe: Recipe) -> None:
    for obstacle in _obstacles(settings, recipe):
        raise InputError(f"A self-paced decoder {obstacle}")
