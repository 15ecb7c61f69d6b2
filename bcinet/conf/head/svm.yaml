name: svm
_target_: bcinet.layers.SVM
