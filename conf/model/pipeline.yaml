# A band filter, then features, then a head. Those three keys choose its parts.
name: pipeline
_target_: null
