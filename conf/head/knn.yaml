# The votes of the nearest training trials.
name: knn
_target_: bcinet.layers.KNN
k: 5  # the number of neighbours
