# Train on the data set's training part, and score its test part.
name: holdout
_target_: bcinet.evaluation.protocols.Holdout
