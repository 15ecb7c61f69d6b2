"""What `device=auto` and `update=auto` come to, once the size of the work is known."""

from dataclasses import replace

from bcinet.config.catalog import names_hardware
from bcinet.config.experiment import Experiment, build_experiment
from bcinet.config.schema import Settings
from bcinet.data.trials import Trials
from bcinet.progress import note

# The values in the training trials from which a GPU should repay its start and its launches:
# for what is fitted once, for a search, and for what trains on the signals in every epoch.
_FOR_ONE_FIT, _FOR_A_SEARCH, _FOR_A_NETWORK = 5e7, 5e6, 3e5


def gains_from_a_gpu(experiment: Experiment, trials: Trials) -> bool:
    recipe = experiment.recipe
    if (recipe.init and not recipe.updates) or any(
        member.trains_end_to_end for member in recipe.members
    ):
        return trials.x.size >= _FOR_A_NETWORK
    return trials.x.size >= (_FOR_A_SEARCH if experiment.search else _FOR_ONE_FIT)


def _with_update(experiment: Experiment, settings: Settings, trials: Trials) -> Experiment:
    """Training every layer on far fewer trials than a decoder has learnt from would undo it."""
    init, limit = experiment.recipe.init, experiment.train_trials
    count = min(len(trials), limit * len(trials.classes)) if limit else len(trials)
    if not init or settings.update != "auto" or 2 * count > init.n_train:
        return experiment
    note(
        f"init has learnt from {init.n_train} trials, so {count} more only update its last layers. "
        "To train all of it, give update=all."
    )
    return replace(experiment, recipe=replace(experiment.recipe, updates=True))


def placed(experiment: Experiment, settings: Settings, trials: Trials) -> Experiment:
    """The experiment for so many training trials. `device=auto` moves a few to the CPU."""
    experiment = _with_update(experiment, settings, trials)
    recipe = experiment.recipe
    # Whoever sets Lightning's hardware means the GPU.
    is_free = settings.device == "auto" and not names_hardware(settings.config)
    if not is_free or recipe.device.type == "cpu" or gains_from_a_gpu(experiment, trials):
        return experiment
    changes = {"device": "cpu"} | ({"update": "head"} if recipe.updates else {})
    return build_experiment(settings, changes, recipe.folder, experiment.group)
