# learnable_csp under an MLP or RBF head; csp under any other, or with a key that only csp has.
_target_: null
