name: knn
_target_: bcinet.layers.KNN
