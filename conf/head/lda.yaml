# Linear discriminant analysis.
name: lda
_target_: bcinet.layers.LDA
shrinkage: null  # from 0 to 1; null is Ledoit and Wolf's estimate
