"""Ways to train a model. Anything with the `Optimizer` protocol's one method is another."""

from bcinet.optimizers.backprop import Backprop
from bcinet.optimizers.base import Optimizer
from bcinet.optimizers.genetic import Genetic

__all__ = ["Backprop", "Genetic", "Optimizer"]
