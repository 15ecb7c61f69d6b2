# No transfer, unless transfer.files or transfer.prior is given.
name: none
