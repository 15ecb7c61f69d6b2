# No search, unless a key below gives candidates.
name: none
