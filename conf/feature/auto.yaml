# learnable_csp under an MLP or RBF head; csp under any other, or with a key that only csp has.
#
# Those keys are any of csp, and filter, finetune, select.keep, search.keep, search=paper, init and
# self_paced.
_target_: null
