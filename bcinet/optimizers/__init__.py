"""Ways to train a model. Anything with the `Optimizer` protocol's one method is another."""

from bcinet.optimizers.backprop import Backprop
from bcinet.optimizers.genetic import Genetic
from bcinet.optimizers.protocol import Optimizer

__all__ = ["Backprop", "Genetic", "Optimizer"]
