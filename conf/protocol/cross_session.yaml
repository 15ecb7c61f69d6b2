# Predict each session from the earlier ones.
name: cross_session
_target_: bcinet.evaluation.protocols.CrossSession
