# holdout where the data set has a test part, and cv where it has none.
name: auto
_target_: bcinet.evaluation.protocols.HoldoutOrCrossValidation
folds: null  # the number of folds; null is 4, and 3 for PhysioNet
trials: train  # train, or all to pool the training and test parts
