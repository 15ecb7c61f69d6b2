"""Ways to train a model. Anything with the `Optimizer` protocol's one method is another."""

from bcinet.training.backprop import Backprop
from bcinet.training.genetic import Genetic
from bcinet.training.optimizer import Optimizer

__all__ = ["Backprop", "Genetic", "Optimizer"]
