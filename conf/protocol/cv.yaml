# Cross-validation, with stratified folds that keep runs together.
name: cv
_target_: bcinet.evaluation.protocols.CrossValidation
folds: null  # the number of folds; null is the data set's own
trials: train  # train, or all to pool the training and test parts
