"""What `device=auto` comes to, once the size of the work is known."""

from bcinet.config.catalog import names_hardware
from bcinet.config.experiment import Experiment, build_experiment
from bcinet.config.schema import Settings
from bcinet.data.trials import Trials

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


def placed(experiment: Experiment, settings: Settings, trials: Trials) -> Experiment:
    """The experiment, moved to the CPU if `device=auto` and the training trials are too few."""
    recipe = experiment.recipe
    # Whoever sets Lightning's hardware means the GPU.
    is_free = settings.device == "auto" and not names_hardware(settings.config)
    if not is_free or recipe.device.type == "cpu" or gains_from_a_gpu(experiment, trials):
        return experiment
    return build_experiment(settings, {"device": "cpu"}, recipe.folder, experiment.group)
