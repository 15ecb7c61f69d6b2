name: lda
_target_: bcinet.layers.LDA
