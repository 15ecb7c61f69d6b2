# No search, unless a key below gives candidates.
#
# A search chooses within the training trials. It needs their labels, so it cannot go with
# protocol.train_trials=0, or with transfer=others under protocol=loso. Bands, windows, widths and
# epochs are computed in batches, and the other axes' candidates one after another. Axes of whole
# numbers take lists and ranges.
name: none
