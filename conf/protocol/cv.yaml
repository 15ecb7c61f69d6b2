# Cross-validation, with stratified folds that keep runs together.
name: cv
_target_: bcinet.evaluation.protocols.CrossValidation
folds: null  # the number of folds; null is 4, and 3 for PhysioNet
trials: train  # train, or all to pool the training and test parts
