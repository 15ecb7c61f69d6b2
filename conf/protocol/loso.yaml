# Train on all the other subjects, and score all of this one's trials.
name: loso
_target_: bcinet.evaluation.protocols.LeaveOneSubjectOut
