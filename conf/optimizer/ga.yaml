# A genetic algorithm, which runs for `epochs` generations.
name: ga
_target_: bcinet.optimizers.Genetic
population: 50  # the number of genomes
elite: 2  # how many of the best survive unchanged
newcomers: 0.1  # the share of each generation that is drawn anew
crossover: 0.9  # the share of children that blend two parents
mutation: 0.1  # the share of genes that mutate
mutation_scale: 0.3  # the size of the largest mutations
fitness: loss  # loss, or accuracy with the loss breaking ties
loss: cross_entropy  # cross_entropy or squared
# Null is as under backprop.
weight_decay: null  # the penalty on weights; null is the head's own
# backprop starts from a model that gradient descent has trained.
start: statistics  # the first population: statistics of the classes, random, or backprop
